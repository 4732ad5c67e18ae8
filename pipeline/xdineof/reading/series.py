"""What reading hands to the stages: one variable as a lazy cube in canonical order."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from xdineof.reading.changing_masks import ChangingMask
from xdineof.reading.grid.grid import Grid
from xdineof.reading.time.axis import TimeAxis
from xdineof.reading.time.labels import Labels
from xdineof.storage.urls import is_url

Region = tuple[slice, slice, slice]


class Lazy(Protocol):
    """A (time, row, column) array that is read only when sliced.

    Slices have explicit bounds and a step of one. The result is a NumPy array, or a Dask array
    where the user passed one in. Instances are small and picklable, and are sliced on workers.
    """

    def __getitem__(self, region: Region) -> Any: ...


@dataclass(frozen=True, eq=False)
class Level:
    """Which of a variable's depths or heights a series is."""

    variable: str
    dim: str
    values: np.ndarray
    """Of all its levels, in the input's order."""
    index: int
    axis: int
    """Where `dim` stands in the input, among the `dims` of the series."""


@dataclass(frozen=True)
class Series:
    """One variable: times ascending, rows and columns in the grid's canonical order."""

    name: str
    attrs: dict[str, Any]
    """Descriptive attributes only: none on packing, missing values or valid ranges."""
    dims: tuple[str, ...]
    """The time and grid dimensions in the input's order."""
    time: TimeAxis
    grid: Grid
    values: Lazy
    """In physical units and of type `dtype`, NaN where missing or rejected."""
    dtype: np.dtype
    """float32, or float64 if the input's decoded values need it."""
    chunks: tuple[int, int, int]
    """The shape of the pieces that the source is cheapest to read in."""
    errors: Lazy | None = None
    """Each observation's error standard deviation in physical units, NaN where unknown."""
    domain: np.ndarray | None = None
    """The cells to fill, from the mask setting. None means every cell observed at least once."""
    changing_mask: ChangingMask | None = None
    """The cells of the domain that stay empty at some times, if the mask changes."""
    sources: tuple[str, ...] = ()
    """The files or stores read, without credentials."""
    stamps: tuple[str, ...] = ()
    """For each image, a text that changes when its source does. Empty for data in memory."""
    lazy: bool = False
    """Whether slicing `values` and `errors` gives Dask arrays."""
    duplicates: np.ndarray | None = None
    """For each time, how many further images the input has for it."""
    chunk_numbers: tuple[np.ndarray, np.ndarray] | None = None
    """For each row and each column, which of a chunked source's chunks it lies in."""
    valid_range: tuple[float, float] = (-np.inf, np.inf)
    """The widest that the sources declare, in physical units. Infinite where one declares none."""
    checksums: Mapping[int, int] = field(default_factory=dict)
    """By image, what reading it must give, where it replaces a stored one."""
    fingerprints: tuple[bytes, ...] = ()
    """Of the files that have nothing more to give. See `known_files`."""
    in_remote_files: bool = False
    """Whether the images lie in files on remote storage, which are best fetched once each."""
    listed_bytes: int = 0
    """The size of those files, or 0 unless a listing has told that of each."""
    level: Level | None = None
    """Set if the run takes several. `name` is then one like temp@10."""
    labels: Labels = field(default_factory=dict)
    """The further coordinates along time."""
    direction: str | None = None
    """Set if it is the sine or the cosine of the variable of this name."""
    account: Mapping[str, str] = field(default_factory=dict)
    """How it is read, in words, by subject."""

    @property
    def variable(self) -> str:
        return self.level.variable if self.level else self.direction or self.name

    @property
    def is_remote(self) -> bool:
        return any(map(is_url, self.sources))

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self.time), *self.grid.shape)
