"""What validation reads of one variable of a store."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xdineof.errors import InputError
from xdineof.output.canonical import Canonical
from xdineof.output.result import Result
from xdineof.output.variables import ERROR, FLAG, OBSERVATION, VALUE
from xdineof.storage.retry import retrying

BLOCK_CELLS = 2**20
LAYERS = {"value": VALUE, "error": ERROR, "flag": FLAG, "observation": OBSERVATION}


@dataclass(frozen=True, eq=False)
class Filled(Canonical):
    @classmethod
    def open(cls, result: Result, name: str) -> "Filled":
        if name not in (*result.names, *result.directions):
            raise InputError(
                f"{result.location} has no variable {name[:100]!r}; "
                f"choose from: {', '.join(result.names)}"
            )
        return cls.of(result, name)

    @property
    def place(self) -> str:
        return str(self.result.location)

    @property
    def units(self) -> str:
        return str(self.array(self.name).attrs.get("units", ""))

    @property
    def log(self) -> bool:
        return bool(self.array(ERROR.path(self.name)).attrs.get("transform") == "log10")

    @property
    def noise(self) -> float:
        return float(self.array(ERROR.path(self.name)).attrs["noise_std"])

    def _stored(self, indices: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [indices[0], self.grid.rows[indices[1]], self.grid.columns[indices[2]]]

    def block(self, layer: str, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Every combination of these images, rows and columns."""
        return self.read(LAYERS[layer].path(self.name), *indices)

    def pick(self, layer: str, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Single cells. Only the chunks that hold one are read, a few at a time."""
        array, stored = self.array(LAYERS[layer].path(self.name)), self._stored(indices)
        cells = tuple(stored[axis] for axis in self._axes(array))
        return np.asarray(retrying(array.get_coordinate_selection, cells))

    def blocks(self, indices: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Along each axis, the number of the block of whole chunks that each index lies in."""
        size = list(self.chunks)
        for axis in (2, 1, 0):
            room = max(BLOCK_CELLS // int(np.prod(size)), 1)
            size[axis] *= min(room, -(-self.shape[axis] // size[axis]))
        return [index // step for index, step in zip(self._stored(indices), size, strict=True)]
