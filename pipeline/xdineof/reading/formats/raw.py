"""A variable as it is stored, whatever the format."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xdineof.conventions.attributes import text_of

Key = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class RawVariable:
    """Nothing is decoded, and no values are read until asked for."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]
    read: Callable[[Key], Any]
    chunks: tuple[int, ...] | None = None
    encoding: Mapping[str, Any] = field(default_factory=dict)
    """How it was stored, if xarray has decoded it already."""
    array: Any = None
    """The Zarr array behind it, which can tell what a read will fetch."""

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "fiub"

    @property
    def axes(self) -> tuple[str, ...]:
        """The dimensions, without the one that a character array spells its texts along."""
        return self.dims[:-1] if self.dtype == "S1" else self.dims

    def text(self, attribute: str) -> str:
        return text_of(self.attrs, attribute)

    def listed(self, attribute: str) -> list[str]:
        """The names in an attribute such as `coordinates`."""
        value = self.attrs.get(attribute, self.encoding.get(attribute))
        return re.findall(r"[^\s,:]+", value) if isinstance(value, str) else []

    def load(self) -> np.ndarray:
        """All the values, with characters joined into texts."""
        values = np.asarray(self.read(tuple(slice(0, size) for size in self.shape)))
        if self.dtype == "S1" and self.dims:
            values = np.ascontiguousarray(values).view(f"S{self.shape[-1]}")[..., 0]
        if values.dtype.kind == "S":
            return np.asarray(np.char.decode(values, "utf-8", "replace"))
        if values.dtype.kind in "OT" and all(isinstance(v, str | bytes) for v in values.flat):
            texts = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.flat]
            return np.array(texts, dtype=str).reshape(values.shape)
        return values


@dataclass(frozen=True)
class RawDataset:
    """An open file, store or dataset."""

    variables: Mapping[str, RawVariable]
    attrs: Mapping[str, Any]
    stamps: Callable[[Sequence[str], str | None, int], list[str]] | None = None
    """Given variables, their time dimension and its length: what tells each image's version."""
    groups: Callable[[], Mapping[str, "RawDataset"]] = dict
    """Opens the groups directly in it."""

    def dependent_on(self, other: "RawDataset") -> "RawDataset":
        """With stamps that also change when those of another file do."""

        def stamps(names: Sequence[str], dim: str | None, count: int) -> list[str]:
            each = [own.stamps(names, dim, count) for own in (self, other) if own.stamps]
            return ["+".join(image) for image in zip(*each, strict=True)]

        return replace(self, stamps=stamps)
