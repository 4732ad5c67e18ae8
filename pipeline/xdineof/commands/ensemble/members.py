"""The members of one variable: errors that are drawn tile by tile, and blocks that add them up."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from xdineof.commands.ensemble.parts import Part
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


def key_of(seed: int, member: int) -> Key:
    return 1, seed, member


def draw_patch(
    simulator: Simulator,
    tile: TaperedTile,
    member: Key,
    prepared: np.ndarray,
    of_images: np.ndarray | None,
) -> np.ndarray:
    """Return one member's errors on a tile, tapered. `of_images` is for the tile's window."""
    return tile.cut(simulator.on(tile.tile, prepared)(member, of_images)) * tile.taper()


@dataclass(frozen=True, eq=False)
class Assembler:
    """Adds drawn errors to the stored fill."""

    variable: Canonical
    log: bool
    bounds: tuple[float, float]

    def block(self, part: Part, patches: Sequence[tuple[Region, np.ndarray]]) -> np.ndarray:
        """Return a part of a member, from each patch that meets it, with that one's region."""
        errors = np.zeros(part.shape, np.float32)
        for region, patch in patches:
            in_part, in_patch = part.overlap(region)
            errors[np.ix_(*in_part)] += patch[np.ix_(*in_patch)]
        name = self.variable.name
        values = self.variable.read(name, part.images, part.rows, part.columns).astype(np.float32)
        if self.log:
            values = 10 ** (np.log10(values) + errors).clip(-MAX_EXPONENT, MAX_EXPONENT)
        else:
            values += errors
        return values.clip(*limits.inwards(*self.bounds))


@dataclass(frozen=True, eq=False)
class Members:
    """How the wanted part of one variable is cut into blocks, and which tiles each block needs."""

    drawable: Drawable
    part: Part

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
