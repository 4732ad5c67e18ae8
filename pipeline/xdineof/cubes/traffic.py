"""How many requests a fill makes of remote storage, and how many bytes it moves."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

from xdineof.cubes import footprint
from xdineof.cubes.cost import Cost
from xdineof.cubes.plan import Layout, Plan, model_chunks
from xdineof.cubes.regions import count_regions
from xdineof.cubes.tiles import TIME_CHUNK
from xdineof.reading.formats.ranges import SMALL_FILE
from xdineof.reading.series import Series
from xdineof.storage.draft import OBJECTS_PER_TASK

UPKEEP_REQUESTS = 250
"""For metadata, the lock, checkpoints and the journal, in a run of any size."""
OUTPUT_LAYERS = 5
OUTPUT_RECORDS = 2.3
"""The compressed size of those layers, over that of the record as float32."""
REQUESTS_PER_PIECE = 4
"""A task's manifest is written, read twice, and checked against a listing."""
MODEL_MAPS = 8
READS_OF_A_FILE = 1.5
"""The client fetches a small file whole for its header, and a worker then does for its values."""


@dataclass(frozen=True)
class Traffic:
    requests: float = 0.0
    fetched_bytes: float = 0.0
    written_bytes: float = 0.0

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def estimate(
    inputs: Sequence[Series],
    plan: Plan,
    remote_scratch: bool,
    remote_output: bool,
) -> Traffic:
    total = Traffic(UPKEEP_REQUESTS * (remote_scratch or remote_output))
    for series, layout, cost in zip(inputs, plan.layouts, plan.costs, strict=True):
        if series.is_remote:
            total += _input(series)
        if remote_scratch and not plan.in_memory:
            total += _scratch(series, layout, cost, plan)
        if remote_output:
            total += _output(series, layout, cost)
    return total


def _record_bytes(series: Series) -> int:
    return 4 * prod(series.shape)


def _input(series: Series) -> Traffic:
    """A file's header is read when the input is opened, and its values later."""
    files = 2 * len(series.sources)
    requests = files if series.in_remote_files else count_regions(series.shape, series.chunks)
    fetched = footprint.COMPRESSED.observations * _record_bytes(series)
    # Of a large file that holds more than the wanted values, only those are fetched.
    if 0 < series.listed_bytes <= max(_record_bytes(series), SMALL_FILE * len(series.sources)):
        fetched = READS_OF_A_FILE * series.listed_bytes
    return Traffic(requests, fetched)


def _scratch(series: Series, layout: Layout, cost: Cost, plan: Plan) -> Traffic:
    density = footprint.COMPRESSED
    cube_objects = count_regions(layout.shape, layout.chunks)
    tile = 2 * TIME_CHUNK, layout.tile, layout.tile
    mosaic_objects = count_regions(layout.shape, tile)
    cube_bytes = density.observations * _record_bytes(series)
    mosaic_bytes = density.mosaic * _record_bytes(series)
    map_objects = MODEL_MAPS * count_regions((1, *layout.shape[1:]), layout.map_chunks)
    map_bytes = _map_bytes(series, cost)

    # The observations come with a cube of validation points, which is next to empty.
    objects = 2 * cube_objects + cost.mosaics_written * mosaic_objects + map_objects
    written = cube_bytes + cost.mosaics_written * mosaic_bytes + map_bytes
    # While the caches hold all, a worker fetches only what others have written.
    workers, cache = plan.cluster.workers, plan.cluster.cache
    shared = 1 - 1 / workers
    room = workers * (cache.memory + cache.disk) if cache else 0
    missed = max(1 - room / (2 * plan.scratch_bytes), 0)
    object_reads = 1.5 * cost.observation_reads * cube_objects + cost.mosaic_reads * mosaic_objects
    byte_reads = cost.observation_reads * cube_bytes + cost.mosaic_reads * mosaic_bytes
    return Traffic(
        objects + max(shared * objects, missed * (object_reads + map_objects)),
        max(shared * written, missed * (byte_reads + map_bytes)),
        written,
    )


def _map_bytes(series: Series, cost: Cost) -> float:
    _, rows, columns = series.shape
    layers = cost.modes + MODEL_MAPS
    return 4 * footprint.COMPRESSED.maps * layers * rows * columns


def _output(series: Series, layout: Layout, cost: Cost) -> Traffic:
    """Each object is written beside the store and then copied in, which moves no bytes."""
    one_map = 1, *layout.shape[1:]
    objects = OUTPUT_LAYERS * count_regions(layout.shape, layout.output_chunks)
    objects += MODEL_MAPS * count_regions(one_map, model_chunks(one_map))
    written = OUTPUT_RECORDS * _record_bytes(series) + 2 * _map_bytes(series, cost)
    return Traffic(objects * (2 + REQUESTS_PER_PIECE / OBJECTS_PER_TASK), 0, written)
