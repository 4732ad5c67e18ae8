"""The planner: shapes and a memory limit in, small immutable layouts out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, prod

from dask.utils import format_bytes

from xdineof.cubes import footprint
from xdineof.cubes.cost import Cost
from xdineof.cubes.regions import Region, Shape, count_regions, even_split, regions, round_up
from xdineof.errors import InputError
from xdineof.execution.cluster import Cluster, parse_size
from xdineof.reading.series import Series
from xdineof.settings import Settings
from xdineof.storage.cache import DEFAULT_LIMITS, CacheLimits
from xdineof.storage.urls import is_url

PROCESS_BYTES = 170_000_000
"""What Python and the libraries take in each process before any data."""
CLIENT_BYTES = 220_000_000
"""What a client takes before any data, with the scheduler of a local cluster."""
USABLE_SHARE = 0.8
"""Dask pauses a worker above this share of its limit."""
BLOCK_CELLS = (131_072, 1_500_000)
BYTES_PER_BLOCK_CELL = 100
WANTED_TASKS, LONG_RECORD_IMAGES = 32, 256
"""A pass over a record of this many images is cut into about so many tasks, to fill a cluster.
A shorter record would gain less from further tasks than they cost."""
LARGE_GRID_PIXELS = 2048**2
"""A larger grid has output chunks of four blocks, so that its store has fewer objects."""
COPIES_WHILE_READING = 4
CACHE_BYTES = (8_000_000, 2_000_000_000)
"""The least and the most memory for a worker's copies of remote data."""
DISK_CACHE_BYTES = 10_000_000_000
IN_MEMORY_CELLS = 50_000_000
"""Larger jobs are staged in scratch even if they would fit, so that they can resume."""

TILE_SIDE, SMALLEST_TILE, TILE_IMAGES = 128, 32, 64
HALO_PIXELS, HALO_IMAGES = 16, 5
BYTES_PER_TILE_CELL = 72

BYTES_PER_SAMPLE_CELL = 6


@dataclass(frozen=True)
class Layout:
    """How one variable is cut up."""

    shape: Shape
    chunks: Shape
    """The chunks of the staged cubes."""
    intake: Shape
    """What one task takes from the input: whole chunks."""
    output_chunks: Shape
    block: Shape
    """What one task computes: whole staged chunks."""
    tile: int
    """The side of the local OI's tiles, unless the user sets one."""
    task_bytes: int
    by_file: bool = False
    """Whether one task takes the input's images whole, so that each remote file is fetched once."""

    def blocks(self) -> list[Region]:
        return regions(self.shape, self.block)

    @property
    def written(self) -> Shape:
        """What one task writes: whole blocks, and whole output chunks."""
        return self.block[0], self.output_chunks[1], self.output_chunks[2]

    @property
    def map_chunks(self) -> Shape:
        return 1, self.chunks[1], self.chunks[2]


@dataclass(frozen=True)
class Plan:
    layouts: list[Layout]
    costs: list[Cost]
    cluster: Cluster
    """The cluster, with as many threads as the memory limit can feed."""
    in_memory: bool
    scratch_bytes: int
    client_bytes: int
    worker_bytes: int
    """The most memory that a worker needs. On threads, the client is the worker."""


def _tile_cells(shape: Shape, side: int) -> int:
    padded = TILE_IMAGES + 2 * HALO_IMAGES, side + 2 * HALO_PIXELS, side + 2 * HALO_PIXELS
    return prod(map(min, shape, padded))


def intake_shape(shape: Shape, source: Shape, chunks: Shape, cells: int) -> Shape:
    """Whole `source` chunks where they fit in `cells`, so that each is decoded only once."""
    size = [min(round_up(*pair), n) for *pair, n in zip(source, chunks, shape, strict=True)]
    for axis in range(3):
        while prod(size) > cells and size[axis] > chunks[axis]:
            size[axis] = round_up(size[axis] // 2, chunks[axis])
    for axis in (2, 1, 0):
        while size[axis] < shape[axis] and 2 * prod(size) <= min(cells, BLOCK_CELLS[1]):
            size[axis] *= 2
    return size[0], size[1], size[2]


def _least_block(shape: Shape) -> Shape:
    """Return the smallest block. It depends on the grid alone, as output chunks must, since updates
    lengthen the record."""
    _, rows, columns = shape
    side = 128 if rows * columns <= 768**2 else 256
    height = even_split(rows, side)
    width = even_split(columns, side * side // height // 2 * 2)
    doublings = min(max((131_072 // (16 * height * width)).bit_length() - 1, 0), 4)
    return 16 * 2**doublings, height, width


def _output_chunks(shape: Shape) -> Shape:
    depth, height, width = _least_block(shape)
    factor = 2 if shape[1] * shape[2] > LARGE_GRID_PIXELS else 1
    return depth, min(factor * height, shape[1]), min(factor * width, shape[2])


def model_chunks(shape: Shape) -> Shape:
    """Return the chunks of a stored model's maps. An update reads all layers of a chunk for each
    tile."""
    layers, rows, columns = shape
    side = 512 if rows * columns > LARGE_GRID_PIXELS and layers <= 10 else 256
    return layers, min(rows, side), min(columns, side)


def block_shape(shape: Shape, budget: int) -> Shape:
    depth, height, width = _least_block(shape)
    cells = min(max(budget // BYTES_PER_BLOCK_CELL, BLOCK_CELLS[0]), BLOCK_CELLS[1])
    slabs = cells // (depth * height * width)
    if shape[0] >= LONG_RECORD_IMAGES:
        periods = ceil(WANTED_TASKS / count_regions((1, *shape[1:]), (1, height, width)))
        slabs = min(slabs, ceil(shape[0] / depth / periods))
    return depth * max(slabs, 1), height, width


def lay_out(series: Series, settings: Settings, cost: Cost, budget: int) -> Layout:
    """The layout for `budget` bytes a task. Its `task_bytes` is larger if none fits."""
    shape = series.shape
    (depth, height, width), block = _least_block(shape), block_shape(shape, budget)
    per_cell = series.dtype.itemsize * COPIES_WHILE_READING
    source = prod(map(min, shape, series.chunks))
    staged_depth = depth
    while staged_depth > 1 and staged_depth * prod(series.chunks[1:]) * per_cell > budget / 2:
        staged_depth //= 2
    chunks = staged_depth, height, width
    by_file = series.in_remote_files and series.chunks[0] <= depth
    # Such a task goes through its images in wide bands, since it opens the files for each.
    pieces = (*series.chunks[:2], shape[2]) if by_file else series.chunks
    intake = intake_shape(shape, pieces, chunks, budget // 2 // per_cell)
    needs = [
        prod(map(min, shape, block)) * BYTES_PER_BLOCK_CELL,
        prod(map(min, shape, intake)) * per_cell + source * series.dtype.itemsize * 2,
    ]

    tile = TILE_SIDE
    if cost.passes_over_tiles:
        while tile > SMALLEST_TILE and _tile_cells(shape, tile) * BYTES_PER_TILE_CELL > budget:
            tile //= 2
        needs.append(_tile_cells(shape, max(tile, settings.tile_size or 0)) * BYTES_PER_TILE_CELL)
    return Layout(shape, chunks, intake, _output_chunks(shape), block, tile, max(needs), by_file)


def _region_count(series: Series, settings: Settings, cost: Cost) -> int:
    sizes = [_least_block(series.shape)]
    if cost.passes_over_tiles:
        side = settings.tile_size or TILE_SIDE
        sizes.append((TILE_IMAGES, side, side))
    return sum(count_regions(series.shape, size) for size in sizes)


def _cache_limits(settings: Settings, spare: int, data: int, tasks: int) -> CacheLimits:
    """For a worker whose `tasks` leave `spare` bytes, in a run that moves so much `data`.

    The cache takes half of what is spare, and what is in transit up to half as much again.
    """
    memory = min(max(min(spare // 2, data), CACHE_BYTES[0]), CACHE_BYTES[1])
    disk = parse_size(settings.disk_cache, "--disk-cache", least=0)
    return CacheLimits(memory, DISK_CACHE_BYTES if disk is None else disk, tasks)


def _needed_memory(fixed_bytes: int, task_bytes: int, threads: int) -> int:
    return ceil((fixed_bytes + threads * task_bytes) / USABLE_SHARE)


def make_plan(
    inputs: Sequence[Series],
    costs: Sequence[Cost],
    settings: Settings,
    cluster: Cluster,
    remote_output: bool = False,
) -> Plan:
    """Lay every variable out, or refuse with the limit that would do."""
    slots = max(round(cluster.memory_limit / cluster.memory_per_thread), 1)
    usable = int(USABLE_SHARE * cluster.memory_limit) - PROCESS_BYTES
    variables = list(zip(inputs, costs, strict=True))
    staged, scratch = (
        sum(footprint.staged_bytes(series, settings, cost, density) for series, cost in variables)
        for density in (footprint.IN_MEMORY, footprint.COMPRESSED)
    )
    client = sum(
        footprint.client_bytes(series, cost, _region_count(series, settings, cost))
        for series, cost in variables
    )
    on_threads = cluster.client is None and not settings.workers and not settings.scheduler
    sample = sum(series.shape[0] * cost.sample_pixels for series, cost in variables)
    held = BYTES_PER_SAMPLE_CELL * sample // cluster.workers + (client if on_threads else 0)
    usable -= held
    in_memory = (
        on_threads
        and not settings.scratch
        and sum(prod(series.shape) for series in inputs) <= IN_MEMORY_CELLS
        and staged <= usable / 2
    )
    usable -= staged if in_memory else 0
    layouts = [
        lay_out(series, settings, cost, max(usable, 0) // slots) for series, cost in variables
    ]
    need = max(layout.task_bytes for layout in layouts)
    if on_threads and need <= usable:
        cluster = replace(cluster, threads=min(cluster.threads, usable // need))
    elif need * slots > usable:
        # At a higher limit the planner takes larger pieces, so ask it what it would settle for.
        least = max(lay_out(series, settings, cost, 0).task_bytes for series, cost in variables)
        bytes_needed = held + least * (1 if on_threads else slots) + PROCESS_BYTES
        limit = ceil(1.25 * bytes_needed / USABLE_SHARE / 1e7) * 10
        raise InputError(
            f"this job does not fit in {format_bytes(cluster.memory_limit)} per worker; "
            f"it needs --memory-limit {limit}MB or more"
        )
    tasks = cluster.threads if on_threads else slots
    record_bytes = sum(4 * prod(series.shape) for series in inputs)
    data = max(scratch + record_bytes, DEFAULT_LIMITS.memory * tasks)
    cache = _cache_limits(settings, usable - need * tasks, data, tasks)
    is_remote = remote_output or is_url(settings.scratch) or any(s.is_remote for s in inputs)
    cluster = replace(cluster, cache=cache if is_remote else None)
    cached = is_remote * (cache.memory + 2 * tasks * cache.in_transit)
    if cluster.pool and not settings.memory_limit:
        cluster.pool.require_memory(partial(_needed_memory, PROCESS_BYTES + held, need))
    worker = PROCESS_BYTES + held + need * tasks + cached + (staged if in_memory else 0)
    client += is_remote * DEFAULT_LIMITS.memory
    client += CLIENT_BYTES + max(cost.passing_client_bytes for cost in costs)
    client = worker if on_threads else client
    return Plan(
        layouts, list(costs), cluster, in_memory, 0 if in_memory else scratch, client, worker
    )
