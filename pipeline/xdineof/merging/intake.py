"""Read each file once, and put its scenes into scratch, averaged by cell."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xdineof.conventions.conversion import factor_between
from xdineof.errors import InputError
from xdineof.execution import trees
from xdineof.merging.grids import DegreeGrid
from xdineof.merging.sources import SourceReader, naming
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.sources import FileSource, Source
from xdineof.reading.swaths import PixelImage
from xdineof.storage.locations import Location
from xdineof_tasks.gaps import positive
from xdineof_tasks.merging.binning import Binned, Pixels, bin_pixels, white_noise
from xdineof_tasks.merging.locating import Locator
from xdineof_tasks.merging.scenes import Scene

FILES_PER_TASK = 8
HELD_BYTES = 16_000_000
"""A task writes its scenes out once it holds so many bytes of them."""
LARGEST_VALUE = 1e18


def digest(*parts: Any) -> int:
    """Return a number that tells these texts and arrays from any others."""
    state = hashlib.blake2b(digest_size=8)
    for part in parts:
        state.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return int.from_bytes(state.digest(), signed=True)


class SourceFile(NamedTuple):
    source: int
    file: Source
    key: int
    """The digest of its source and its name."""
    version: int | None
    """A digest that changes when the file does. None if only reading it can tell."""


@dataclass(frozen=True, eq=False)
class Batch:
    """A few files of one source."""

    name: str
    reader: SourceReader
    files: Sequence[SourceFile]
    alone: bool
    """Whether the source has no other file."""
    steps: frozenset[int] | None = None
    """The only time steps that are wanted."""


@dataclass(frozen=True)
class StagedScene:
    source: int
    file: int
    """The `key` of its file."""
    step: int
    checksum: int
    piece: str
    """The name of the scratch object that holds it."""
    extent: Sequence[int]
    """Its first and last row, its first column and its width, if the grid is still to be found."""


@dataclass(frozen=True)
class BatchResult:
    scenes: list[StagedScene]
    steps_of_images: list[int]
    """The time steps of gridded images, which the result has even if they are all cloud."""
    pixels: int
    """How many usable values the files have in the period, whether on the grid or not."""
    skipped: list[Any]
    """The key of each bad file that was left out, and what is wrong with it."""


@dataclass(frozen=True, eq=False)
class Binner:
    """All that a task needs to stage a batch."""

    locator: Locator
    globe: DegreeGrid | None
    """Set if scenes are binned on the whole globe, and the grid is the part that they reach."""
    step_days: float
    period: tuple[float, float]
    units: str
    log: bool
    folder: Location

    def pixels(self, image: PixelImage, error: float | None) -> Pixels:
        """Return an image as it is binned. An `error` is declared for all of its pixels."""
        values, errors, days = image.values, image.errors, image.days
        if self.log:
            errors = None if errors is None else errors / (positive(values) * np.log(10))
            values = np.log10(positive(values))
        first, last = self.period
        if not (within := (days >= first) & (days <= last)).all():
            values, days = np.where(within, values, np.nan), np.where(within, days, 0)
        if np.fmax.reduce(np.abs(values), None, initial=0) > LARGEST_VALUE:
            raise BadFile(f"has values beyond {LARGEST_VALUE:g}", "declare them --missing-value")
        steps = np.floor(days / self.step_days + 1e-7)
        declared = np.array(error) if error else errors
        return Pixels(values, image.latitude, image.longitude, steps, declared)

    def _extent(self, cells: Binned) -> list[int]:
        if not self.globe:
            return []
        return [int(cells.rows.min()), int(cells.rows.max()), *self.globe.span_of(cells.columns)]

    def stage(self, batch: Batch) -> BatchResult:
        settings, pieces = batch.reader.settings, _Pieces(self.folder, batch.name)
        results, skipped = [], []
        for entry in batch.files:
            try:
                with naming(settings.name):
                    results.append(self._stage_file(batch, entry, pieces))
            except BadFile as fault:
                text = f"source {settings.name}: {entry.file} {fault}"
                if not settings.skip_bad_files:
                    remedy = f"{fault.remedy or 'replace it'}, or pass --skip-bad-files"
                    raise InputError(f"{text}; {remedy}") from None
                skipped.append((entry.key, text))
        pieces.write()
        return BatchResult(
            [scene for result in results for scene in result.scenes],
            sorted({step for result in results for step in result.steps_of_images}),
            sum(result.pixels for result in results),
            skipped,
        )

    def _stage_file(self, batch: Batch, entry: SourceFile, pieces: "_Pieces") -> BatchResult:
        reader, file = batch.reader, entry.file
        if isinstance(file, FileSource):
            file = file.for_values(HELD_BYTES)
        error = reader.settings.error
        if error and not self.log:
            error *= factor_between(reader.units, self.units) or 1
        scenes, steps_of_images, usable = [], [], 0
        for image in reader.images(file, batch.alone, self.units):
            pixels = self.pixels(image, error)
            usable += int(np.count_nonzero(np.isfinite(pixels.values)))
            is_dated = reader.kind == "grids" and pixels.steps.size == 1
            if is_dated and self.period[0] <= image.days.item() <= self.period[1]:
                steps_of_images.append(int(pixels.steps.item()))
            scenes += self._staged(entry, pixels, batch.steps, pieces)
        return BatchResult(scenes, steps_of_images, usable, [])

    def _staged(
        self, entry: SourceFile, pixels: Pixels, steps: frozenset[int] | None, pieces: "_Pieces"
    ) -> list[StagedScene]:
        if steps is not None and pixels.steps.size == 1 and pixels.steps.item() not in steps:
            return []
        staged, noise = [], white_noise(pixels.values)
        for step, cells in bin_pixels(pixels, self.locator).items():
            if steps is None or step in steps:
                checksum = digest(entry.source, step, *cells)
                piece = pieces.add(step, checksum, Scene(entry.source, cells, *noise))
                extent = self._extent(cells)
                staged.append(StagedScene(entry.source, entry.key, step, checksum, piece, extent))
        return staged


class _Pieces:
    """Packs the scenes of one task into one scratch object for each time step."""

    def __init__(self, folder: Location, batch: str) -> None:
        self._folder, self._batch, self._written, self._bytes = folder, batch, 0, 0
        self._held: dict[str, list[tuple[int, Scene]]] = defaultdict(list)

    def add(self, step: int, checksum: int, scene: Scene) -> str:
        name = f"{self._batch}-{self._written}-{step}"
        self._held[name].append((checksum, scene))
        self._bytes += sum(layer.nbytes for layer in scene.cells)
        if self._bytes > HELD_BYTES:
            self.write()
        return name

    def write(self) -> None:
        for name, scenes in self._held.items():
            (self._folder / name).write_bytes(trees.to_bytes(scenes))
        self._held.clear()
        self._written, self._bytes = self._written + 1, 0


def load(folder: Location, wanted: Iterable[StagedScene]) -> list[Scene]:
    """Read scenes back, in an order that does not depend on the names of their files."""
    by_checksum = {scene.checksum: scene.piece for scene in wanted}
    scenes = {}
    for piece in set(by_checksum.values()):
        for checksum, (source, cells, *noise) in trees.from_bytes((folder / piece).read_bytes()):
            if checksum in by_checksum:
                scenes[checksum] = Scene(source, Binned(*cells), *noise)
    return [scenes[checksum] for checksum in sorted(by_checksum)]
