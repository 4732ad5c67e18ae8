"""Blocks that keep their own loadings from one pass to the next.

Only temporal factors go to a block, and only sums come back. What a block keeps is a cache: a copy
that lacks it, as after the loss of a worker, repeats the passes since the loadings were last saved.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from xdineof_tasks.eof import blocks
from xdineof_tasks.eof.blocks import Block, Factors
from xdineof_tasks.sums import Total, add, serial_total


class Refill(NamedTuple):
    """The loadings X @ `basis` @ `mixing`, for the X that the refill before this one left."""

    basis: np.ndarray
    mixing: np.ndarray
    modes: np.ndarray


@dataclass(frozen=True)
class Fill:
    """What is in the gaps of X: loadings, which the blocks know by `key`, times `modes`."""

    key: str
    modes: np.ndarray
    mixing: np.ndarray | None
    """The matrix that makes loadings of the X @ W which the pass of this `key` left."""
    origin: tuple[Sequence[Any], np.ndarray] | None
    """Saved (mode, 1, pixel) loadings for each member, and their modes."""
    refills: tuple[Refill, ...] = ()
    """The refills since the loadings of the `origin` were saved."""

    @classmethod
    def saved(cls, loadings: Sequence[Any], modes: np.ndarray) -> "Fill":
        return cls(uuid4().hex, modes, None, (loadings, modes))

    def after(self, key: str, refill: Refill) -> "Fill":
        return Fill(key, refill.modes, refill.mixing, self.origin, (*self.refills, refill))

    def brief(self) -> "Fill":
        """Return the fill without its history, which is enough for a block that has seen every
        pass."""
        return Fill(self.key, self.modes, self.mixing, None) if self.refills else self


class _NotHeldError(LookupError):
    pass


@dataclass(eq=False)
class Resident:
    block: Block
    member: int
    pixels: slice
    """The block's pixels, among those of its member's sample."""
    _projections: dict[str, np.ndarray] = field(default_factory=dict)
    _loadings: dict[str, np.ndarray] = field(default_factory=dict)

    def factors(self, fills: Sequence[Fill]) -> list[Factors]:
        """Other loadings are forgotten."""
        self._loadings = kept = {fill.key: self._find(fill) for fill in fills}
        return [Factors(kept[fill.key], fill.modes) for fill in fills]

    def keep(self, key: str, projection: np.ndarray) -> None:
        self._projections = {key: projection}

    def _find(self, fill: Fill) -> np.ndarray:
        if (loadings := self._loadings.get(fill.key)) is not None:
            return loadings
        if (projection := self._projections.get(fill.key)) is not None and fill.mixing is not None:
            return np.dot(projection, fill.mixing)
        if fill.origin is None:
            raise _NotHeldError
        saved, modes = fill.origin
        loadings = np.zeros((len(self.block.values), 0), np.float32)
        if modes.shape[1]:
            loadings = np.ascontiguousarray(saved[self.member][:, :, self.pixels][:, 0].T)
        factors = Factors(loadings, modes)
        for basis, mixing, modes in fill.refills:
            projection = blocks.sweep(self.block, factors, factors, basis, len(mixing))[0]
            factors = Factors(np.dot(projection, mixing), modes)
        return factors.loadings


@dataclass(frozen=True)
class _Answer:
    """A sum over blocks, which is None once any block has lacked its loadings. An exception would
    alarm Dask's logs."""

    values: tuple | None

    def __add__(self, other: "_Answer") -> "_Answer":
        return _Answer(add(self.values, other.values) if self.values and other.values else None)


@dataclass(frozen=True)
class _Visit:
    function: Callable[..., tuple]
    fills: Sequence[Fill]

    @property
    def func(self) -> Callable[..., tuple]:
        """The function that is called, under the name that a `partial` has for it, so that tasks
        are named after it."""
        return getattr(self.function, "func", self.function)

    def __call__(self, resident: Resident) -> tuple[_Answer]:
        try:
            factors = resident.factors(self.fills)
        except _NotHeldError:
            return (_Answer(None),)
        return (_Answer(self.function(resident, *factors)),)


def _gram_product(resident: Resident, *factors: Factors) -> tuple:
    return blocks.gram(resident.block, factors[0])


def _lanczos_product(
    key: str, basis: np.ndarray, width: int, resident: Resident, *factors: Factors
) -> tuple:
    projection, *sums = blocks.sweep(resident.block, factors[0], factors[1], basis, width)
    resident.keep(key, projection)
    return tuple(sums)


@dataclass(frozen=True)
class Residents:
    """All blocks of a matrix. `total` decides where they run."""

    blocks: Sequence[Any]
    total: Total = serial_total

    def sum(self, function: Callable[..., tuple], *fills: Fill) -> tuple:
        """Add up `function(resident, *factors)` over the blocks."""
        calls = [(block,) for block in self.blocks]
        (answer,) = self.total(_Visit(function, [fill.brief() for fill in fills]), calls)
        if answer.values is None:
            (answer,) = self.total(_Visit(function, fills), calls)
        return answer.values

    def gram(self, fill: Fill, previous: Fill) -> np.ndarray:
        """The blocks keep the `previous` loadings, which the next sweep needs."""
        return self.sum(_gram_product, fill, previous)[0]

    def sweep(self, fill: Fill, previous: Fill, basis: np.ndarray, width: int) -> tuple:
        """The key under which the blocks keep X @ W, and the sums of `blocks.sweep`."""
        key = uuid4().hex
        return key, *self.sum(partial(_lanczos_product, key, basis, width), fill, previous)
