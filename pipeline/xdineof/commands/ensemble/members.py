"""The members of one variable: errors that are drawn tile by tile, and blocks that add them up."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from xdineof.commands.ensemble.cutouts import Cutout
from xdineof.commands.ensemble.stored_fills import Drawable
from xdineof.commands.ensemble.tiling import TaperedTile, tapered_tiles
from xdineof.components.ensembles.simulator import Simulator
from xdineof.cubes.plan import TILE_SIDE
from xdineof.cubes.record import MAX_EXPONENT
from xdineof.cubes.regions import Region, spans
from xdineof.output import limits
from xdineof.output.canonical import Canonical
from xdineof_tasks.ensembles.white_noise import Key

BLOCK = 32, 256, 256
"""The images, rows and columns in a chunk of a member."""
MEMBERS_IN_A_TASK = 4
"""They share the reading of a tile and the setting up of its solver, which is half of the work."""


def keys_of(seed: int, count: int) -> list[Key]:
    return [(1, seed, member) for member in range(count)]


def groups_of(seed: int, count: int) -> list[list[Key]]:
    """Return the keys of the members that each task draws."""
    keys = keys_of(seed, count)
    return [keys[span] for span in spans(count, MEMBERS_IN_A_TASK)]


def draw_of_images(simulator: Simulator, members: Sequence[Key]) -> np.ndarray | None:
    """Return what all tiles share of these members, if anything, as (member, image, ...)."""
    drawn = [simulator.of_images(member) for member in members]
    return None if drawn[0] is None else np.array(drawn)


def in_window(of_images: np.ndarray | None, tile: TaperedTile) -> np.ndarray | None:
    return None if of_images is None else of_images[:, tile.window[0]]


def draw_patches(
    simulator: Simulator,
    tile: TaperedTile,
    members: Sequence[Key],
    prepared: np.ndarray | None,
    of_images: np.ndarray | None,
) -> Iterator[np.ndarray]:
    """Yield each member's errors on a tile's patch. `of_images` is for the tile's window."""
    draw = simulator.on(tile.tile, prepared)
    for number, member in enumerate(members):
        yield tile.cut(draw(member, None if of_images is None else of_images[number]))


def _as_key(indices: Sequence[np.ndarray]) -> tuple:
    """Return an index for every combination of these. Slices are much the faster."""
    if all(len(along) and (np.diff(along) == 1).all() for along in indices):
        return tuple(slice(along[0], along[-1] + 1) for along in indices)
    return np.ix_(*indices)


@dataclass(frozen=True, eq=False)
class Assembler:
    """Adds drawn errors to the stored fill."""

    variable: Canonical
    log: bool
    bounds: tuple[float, float]

    def block(
        self, part: Cutout, count: int, patches: Sequence[tuple[Region, np.ndarray]]
    ) -> np.ndarray:
        """Return a part of so many members, from the region and the errors of each patch."""
        errors = np.zeros((count, *part.shape), np.float32)
        for region, patch in patches:
            in_part, in_patch = part.overlap(region)
            errors[:, *_as_key(in_part)] += patch[:, *_as_key(in_patch)]
        name = self.variable.name
        values = self.variable.read(name, part.images, part.rows, part.columns).astype(np.float32)
        if self.log:
            values = 10 ** (np.log10(values) + errors).clip(-MAX_EXPONENT, MAX_EXPONENT)
        else:
            values = values + errors
        return values.clip(*limits.inwards(*self.bounds))


@dataclass(frozen=True, eq=False)
class Members:
    """How the wanted part of one variable is cut into blocks, and which tiles each block needs."""

    drawable: Drawable
    part: Cutout

    @property
    def assembler(self) -> Assembler:
        variable, record = self.drawable.variable, self.drawable.record
        return Assembler(variable, record.scaling.log, record.options.interval())

    @cached_property
    def spans(self) -> list[list[slice]]:
        """The blocks along each axis of the part."""
        return [spans(size, most) for size, most in zip(self.part.shape, BLOCK, strict=True)]

    def region(self, index: tuple[int, ...]) -> Region:
        times, rows, columns = (
            along[number] for along, number in zip(self.spans, index, strict=True)
        )
        return times, rows, columns

    @cached_property
    def _blocks_of_tiles(self) -> list[tuple[TaperedTile, list[list[int]]]]:
        """The tiles that meet the part, each with the numbers of its blocks along each axis."""
        known: dict[tuple[int, int, int], list[int]] = {}

        def blocks(axis: int, span: slice) -> list[int]:
            if (key := (axis, span.start, span.stop)) not in known:
                known[key] = np.unique(self.part.along(axis, span)[0] // BLOCK[axis]).tolist()
            return known[key]

        # The tiles depend on the record alone, so that a box equals that part of the whole.
        every = tapered_tiles(self.drawable.record, TILE_SIDE) if self.drawable.simulator else []
        pairs = ((tile, [blocks(*each) for each in enumerate(tile.patch)]) for tile in every)
        return [(tile, numbers) for tile, numbers in pairs if all(numbers)]

    @property
    def tiles(self) -> list[TaperedTile]:
        return [tile for tile, _ in self._blocks_of_tiles]

    @cached_property
    def blocks(self) -> dict[tuple[int, ...], list[int]]:
        """For the index of each block, the numbers of the `tiles` that it needs."""
        needed = defaultdict(list)
        for number, (_, along_axes) in enumerate(self._blocks_of_tiles):
            for index in product(*along_axes):
                needed[index].append(number)
        return {index: needed[index] for index in product(*(range(len(s)) for s in self.spans))}
