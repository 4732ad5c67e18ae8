"""How an init file names an array: FILE for GHER, FILE#VAR for NetCDF, and (1:9,:) for a part."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from xdineof.conventions.references import split
from xdineof.errors import InputError

MAX_LENGTH = 1024
_BOUND = r"\s*(?:\d{1,10}|end)\s*"
_RANGE = re.compile(rf"\s*:\s*|{_BOUND}(?::{_BOUND})?")


@dataclass(frozen=True)
class Reference:
    text: str
    path: Path
    variable: str | None = None
    ranges: tuple[str, ...] = ()
    """Counted from 1, ends included, the fastest dimension first."""

    def __str__(self) -> str:
        return self.text

    @classmethod
    def parse(cls, text: str) -> Self:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"a name is longer than {MAX_LENGTH} characters")
        name = text.strip()
        ranges: list[str] = []
        if match := re.fullmatch(r"(.*)\(([-+\d\s:,end]+)\)", name):
            name, ranges = match[1], match[2].split(",")
            if not all(map(_RANGE.fullmatch, ranges)):
                raise ValueError(f"cannot read the ranges in {text!r}; write them as (:,:,1:20)")
        path, variable = split(name)
        if not path or variable == "" or re.search(r"[\x00-\x1f]", name):
            raise ValueError(f"{text!r} is not a name; write FILE or FILE#VARIABLE")
        if "://" in path:
            raise ValueError("classic works on local files; for URLs use xdineof fill")
        return cls(text, Path(path), variable, tuple(ranges))

    def selection(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """The part to take of an array of this shape, in NumPy's order of dimensions."""
        if not self.ranges:
            return tuple(slice(0, size) for size in shape)
        sizes = shape[::-1]
        if len(self.ranges) > len(sizes) or any(n != 1 for n in sizes[len(self.ranges) :]):
            raise InputError(f"{self} is {spelt(shape)}; give one range for each dimension")
        parts = []
        for text, size in zip((*self.ranges, *":" * len(sizes)), sizes, strict=False):
            bounds = text.replace("end", str(size)).split(":")
            first, last = (1, size) if text.strip() == ":" else (int(bounds[0]), int(bounds[-1]))
            if not 1 <= first <= last <= size:
                raise InputError(f"{self} is only {spelt(shape)}; correct the range {text.strip()}")
            parts.append(slice(first - 1, last))
        return tuple(parts[::-1])

    def shares_file(self, other: "Reference") -> bool:
        try:
            return self.path.samefile(other.path)
        except OSError:
            return os.path.realpath(self.path) == os.path.realpath(other.path)

    def overlaps(self, other: "Reference") -> bool:
        """Whether writing one would destroy the other."""
        apart = self.variable and other.variable and self.variable != other.variable
        return not apart and self.shares_file(other)


def spelt(shape: tuple[int, ...]) -> str:
    """A shape as the Fortran program prints it."""
    return " x ".join(map(str, shape[::-1])) or "a single value"
