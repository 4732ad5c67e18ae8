"""From stored numbers to physical values, with NaN for every kind of gap."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any, Self

import numpy as np

from xdineof.conventions.attributes import numbers
from xdineof.reading.formats.raw import RawVariable
from xdineof.reading.values import rejections
from xdineof.reading.values.meanings import own_codes
from xdineof.reading.values.packing import UNLIMITED, Packing, Range, same_sign, written_type
from xdineof.reading.values.valid_ranges import ValidRange

# NetCDF's default fill for floats is 9.969e36. Bytes have no default that readers should mask.
_FLOAT_FILL = 9.96e36
_INTEGER_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
_ON_STORAGE = {
    *("scale_factor", "add_offset", "missing_value", "least_significant_digit"),
    *("valid_range", "valid_min", "valid_max", "unpacked_valid_range", "actual_range"),
    *("coordinates", "bounds", "ancillary_variables", "cell_measures", "formula_terms"),
    "valid_pixel_expression",
}
_OTHER_GAPS = re.compile(
    r"nodata(vals|values?)?|(code)?missing(values?|data)?|fillvalue|badvalue(scaled)?|dataignorevalue"
)
_WINDOW_CELLS, _SAMPLED_WINDOWS, _SAMPLED_VALUES = 2**20, 64, 50


def descriptive(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that stay true of the decoded values, taken out of their file."""
    return {k: v for k, v in attrs.items() if k not in _ON_STORAGE and not str(k).startswith("_")}


def gaps_of_other_tools(attrs: Mapping[str, Any]) -> dict[str, list[float]]:
    """Return the numbers that mark gaps by attributes which CF does not have, by attribute."""
    is_unused = str(attrs.get("no_data_value_used")).lower() in ("false", "0")  # As SNAP says.
    named = (
        key
        for key in attrs
        if key not in ("_FillValue", "missing_value")
        and _OTHER_GAPS.fullmatch(str(key).lower().replace("_", ""))
    )
    found = {} if is_unused else {key: numbers(attrs, key) for key in named}
    return {key: codes[np.isfinite(codes)].tolist()[:8] for key, codes in found.items()}


@dataclass(frozen=True)
class Decoder:
    """Decodes one variable of one file."""

    packing: Packing
    stored_gaps: tuple[Any, ...]
    stored_range: Range
    gaps: tuple[Range, ...]
    user_gaps: tuple[Range, ...]
    valid: Range
    valid_range: Range
    """As declared, in physical units. An end that is not declared is infinite."""

    @classmethod
    def of(
        cls,
        variable: RawVariable,
        missing: Sequence[float] = (),
        limits: ValidRange | None = None,
        measured: bool = True,
        other_gaps: Sequence[float] = (),
    ) -> Self:
        """Unless it is `measured`, the codes that the variable declares are values.

        `other_gaps` are further stored numbers that mark gaps.
        """
        limits = limits or valid_range_of(variable)
        own, packing = Packing.of(variable), Packing.original(variable)
        # Where xarray has undone a packing, stored numbers can be known only by their values.
        undone = packing.packed and not own.packed
        written = written_type(variable)

        codes: list[Any] = []
        values: list[Any] = []
        for key in ("_FillValue", "missing_value"):
            for value in same_sign(numbers(variable.attrs, key), variable.dtype, own.stored):
                (codes if own.fits(value) else values).append(value)
        declared = [*(own_codes(variable) if measured else []), *other_gaps]
        if "_FillValue" not in variable.attrs and variable.encoding.get("_FillValue") is None:
            for kind in {written.str[1:], packing.stored.str[1:]} & set(_INTEGER_FILLS):
                default = np.array([_INTEGER_FILLS[kind]], kind)
                declared += same_sign(default, default.dtype, packing.stored)
        for code in declared:
            if not packing.fits(code):
                values.append(code)
            elif undone:
                values += packing.unpacked(code)
            else:
                codes.append(code)
        given: list[Any] = []
        low, high = packing.unpacked(*packing.limits())
        for value in missing:
            if low - packing.slack <= value <= high + packing.slack:
                given.append(value)
            elif packing.fits(value):
                given += packing.unpacked(value)

        stored_range, valid = limits.stored, limits.physical
        low, high = valid if stored_range == UNLIMITED else packing.unpacked(*stored_range)
        if undone or valid != UNLIMITED:
            stored_range, valid = UNLIMITED, (low - packing.slack, high + packing.slack)
        with np.errstate(over="ignore"):
            stored_gaps = tuple({own.stored.type(code) for code in codes if math.isfinite(code)})
        gaps, user_gaps = (_around(each, packing.slack) for each in (values, given))
        return cls(own, stored_gaps, stored_range, gaps, user_gaps, valid, (low, high))

    @property
    def dtype(self) -> np.dtype:
        return self.packing.float_type()

    def rejects_ordinary_values(self, raw: np.ndarray) -> bool:
        """Whether the valid range cuts out much of `raw`, as one from before a conversion does."""
        if self.stored_range == self.valid == UNLIMITED:
            return False
        sample = raw.flat[:: raw.size // 4096 | 1]
        unlimited = replace(self, stored_range=UNLIMITED, valid=UNLIMITED)(sample.copy())
        cut = unlimited[np.isnan(self(sample)) & np.isfinite(unlimited)]
        return len(cut) > 0.1 * np.isfinite(unlimited).sum() and len(np.unique(cut)) >= 20

    def __call__(self, raw: np.ndarray, counted: bool = False) -> np.ndarray:
        """Decode `raw`, in place where its type and layout allow.

        If `counted`, the gaps that only the user declared are marked as `rejections`.
        """
        stored, scale, offset = self.packing.stored, self.packing.scale, self.packing.offset
        raw = raw.astype(stored, order="C", copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = self.stored_range
            if stored.kind == "f":
                limit = min(_FLOAT_FILL, float(np.finfo(stored).max))
                low, high = max(low, -limit), min(high, limit)
            bad = _outside(raw, (low, high), self.stored_gaps)
            values = raw.astype(self.dtype, copy=not raw.flags.writeable)
            if scale is not None:
                values *= scale
            if offset is not None:
                values += offset
            if self.valid != UNLIMITED:
                bad |= _outside(values, self.valid, ())
            for low, high in self.gaps:
                bad |= (values >= low) & (values <= high)
            gap = rejections.mark("missing_value", self.dtype) if counted else np.nan
            for low, high in self.user_gaps:
                np.putmask(values, (values >= low) & (values <= high), gap)
        np.putmask(values, bad, np.nan)
        return values


def valid_range_of(variable: RawVariable) -> ValidRange:
    """Where the attributes leave its units in doubt, some of the values are read to decide."""
    declared = ValidRange.of(variable)
    if declared.otherwise is None:
        return declared
    decode, distinct = Decoder.of(variable, limits=ValidRange()), np.empty(0)
    for window in islice(_windows(variable), _SAMPLED_WINDOWS):
        values = decode(np.array(variable.read(window), ndmin=1))
        distinct = np.union1d(distinct, values[np.isfinite(values)])
        if len(distinct) >= _SAMPLED_VALUES:
            break
    wrong = declared.contradicted_by(distinct, Packing.original(variable))
    return declared.set_aside() if wrong else declared


def _windows(variable: RawVariable) -> Iterator[tuple[slice, ...]]:
    steps: list[int] = []
    room = _WINDOW_CELLS
    for size in reversed(variable.shape):
        steps.insert(0, max(min(size, room), 1))
        room //= steps[0]
    pairs = zip(variable.shape, steps, strict=True)
    return product(
        *(
            [slice(at, min(at + step, size)) for at in range(0, size, step)[:_SAMPLED_WINDOWS]]
            for size, step in pairs
        )
    )


def decoded(variable: RawVariable) -> np.ndarray:
    """All of a coordinate. Its valid range is ignored, since it outlives changes of convention."""
    values = variable.load()
    if not variable.numeric:
        return values
    decode = Decoder.of(replace(variable, encoding={}), limits=ValidRange(), measured=False)
    result = decode(values.reshape(-1).copy()).reshape(values.shape)
    unchanged = values.dtype.kind in "iu" and np.array_equal(result, values)
    return values.astype(values.dtype.newbyteorder("=")) if unchanged else result


def _around(values: Sequence[Any], slack: float) -> tuple[Range, ...]:
    # The margin covers a float32 sentinel that was widened, or typed with six digits.
    margins = [(float(v), slack or 2e-6 * abs(float(v))) for v in values if math.isfinite(v)]
    return tuple((value - margin, value + margin) for value, margin in margins)


def _outside(values: np.ndarray, bounds: Range, codes: tuple[Any, ...]) -> np.ndarray:
    bad = values < bounds[0] if bounds[0] > -np.inf else np.zeros(values.shape, bool)
    if bounds[1] < np.inf:
        bad |= values > bounds[1]
    for code in codes:
        bad |= values == code
    return bad
