"""What `valid_range`, `valid_min` and `valid_max` mean, given that providers disagree.

CF and netCDF4 take them in stored units. Some files give them in physical units, and some keep
them from a packing that has been undone.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from xdineof.conventions.attributes import numbers
from xdineof.reading.formats.raw import RawVariable
from xdineof.reading.values.packing import UNLIMITED, Packing, Range, same_sign, written_type

_FEW_CODES = 8
"""Products have fewer codes than this beyond a range, so more distinct values are measurements."""


class _Bound(NamedTuple):
    value: float
    kind: np.dtype
    """The type that it was written in."""
    storable: bool


@dataclass(frozen=True)
class ValidRange:
    stored: Range = UNLIMITED
    physical: Range = UNLIMITED
    otherwise: Range | None = None
    """Set if its type suggests that `stored` is not in stored units: the physical range then."""

    @classmethod
    def of(cls, variable: RawVariable) -> Self:
        packing = Packing.original(variable)
        low, high = _bounds(variable, packing)
        given = [bound for bound in (low, high) if bound]
        both = _range(low, high)
        if not given or both[0] > both[1]:
            return cls()
        if both[0] == both[1]:  # Often a placeholder.
            return cls(both, otherwise=UNLIMITED)
        if packing.stored.kind == "f":
            short = all(bound.kind.kind in "iu" and bound.kind.itemsize < 4 for bound in given)
            return cls(both, otherwise=UNLIMITED if short else None)
        if not packing.packed or any(bound.kind == packing.stored for bound in given):
            return cls(both)
        if any(bound.value % 1 for bound in given):
            return cls(physical=both)
        storable = _range(*(bound if bound and bound.storable else None for bound in (low, high)))
        if storable == both and not _looks_physical(both, given[0].kind, packing):
            return cls(both)
        return cls(physical=both) if storable == UNLIMITED else cls(storable, otherwise=both)

    def set_aside(self) -> "ValidRange":
        return self if self.otherwise is None else ValidRange(physical=self.otherwise)

    def contradicted_by(self, values: np.ndarray, packing: Packing) -> bool:
        """Whether these distinct physical `values` fit `otherwise`, and hardly ever `stored`."""
        assert self.otherwise is not None

        def share(low: float, high: float) -> float:
            return float(
                np.mean((values >= low - packing.slack) & (values <= high + packing.slack))
            )

        fractions = packing.stored.kind == "f" and (values % 1).any()
        if len(values) <= _FEW_CODES and not fractions:
            return False
        # Having no range at all is the bolder reading, and takes the stronger evidence.
        hardly = 0.01 if self.otherwise == UNLIMITED else 0.1
        return share(*packing.unpacked(*self.stored)) < hardly and share(*self.otherwise) > 0.5


def _range(low: _Bound | None, high: _Bound | None) -> Range:
    return low.value if low else -np.inf, high.value if high else np.inf


def _bounds(variable: RawVariable, packing: Packing) -> tuple[_Bound | None, _Bound | None]:
    written = written_type(variable)

    def read(key: str) -> list[Any]:
        found = numbers(variable.attrs, key)
        values = same_sign(found, written, packing.stored)
        if packing.stored.kind == "u" and len(values) == 2 and values[0] > values[1]:
            # A format without unsigned attributes leaves 0 and -2 for 0 and 254.
            values = same_sign(found, np.dtype(f"i{packing.stored.itemsize}"), packing.stored)
        kind = packing.stored if found.dtype == written.newbyteorder("=") else found.dtype
        return [_Bound(v, kind, packing.fits(v)) if np.isfinite(v) else None for v in values]

    pair = read("valid_range")
    ends = [next(iter(read(key)), None) for key in ("valid_min", "valid_max")]
    whole = all(bound is None or bound.storable for bound in pair)
    if len(pair) != 2 or (not whole and any(bound and bound.storable for bound in ends)):
        return ends[0], ends[1]
    if not whole:  # As netCDF4 does, take both or neither for stored numbers.
        pair = [bound and bound._replace(storable=False) for bound in pair]
    return pair[0], pair[1]


def _looks_physical(bounds: Range, kind: np.dtype, packing: Packing) -> bool:
    """Of whole numbers in another type than the packed integers."""
    least, most = packing.limits()
    low, high = packing.unpacked(least, most)
    if bounds[0] > high or bounds[1] < low:
        return False
    if bounds[1] - bounds[0] < 0.01 * min(most - least, 2**16):
        return True
    given = [bound for bound in bounds if np.isfinite(bound)]
    return kind.kind == "f" and all(abs(bound - (low + high) / 2) <= high - low for bound in given)
