"""From stored numbers to physical values, with NaN for every kind of gap."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xdineof.conventions.attributes import numbers
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawVariable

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
}
Range = tuple[float, float]
_ANY: Range = (-np.inf, np.inf)


def descriptive(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that stay true of the decoded values, taken out of their file."""
    return {k: v for k, v in attrs.items() if k not in _ON_STORAGE and not str(k).startswith("_")}


@dataclass(frozen=True)
class _Packing:
    stored: np.dtype
    scale: Any
    offset: Any

    @classmethod
    def of(cls, name: str, stored: np.dtype, attrs: Mapping[str, Any]) -> Self:
        factors = []
        for key in ("scale_factor", "add_offset"):
            value, found = attrs.get(key), numbers(attrs, key)
            if value is not None and (len(found) != 1 or not np.isfinite(found[0])):
                raise BadFile(f"has an unusable {key} on {name}")
            plain = value is None or isinstance(value, int | float | np.number)
            factors.append(value if plain else found[0].item())
        if factors[0] == 0:
            raise BadFile(f"has a scale_factor of zero on {name}")
        return cls(stored, *factors)

    @property
    def packed(self) -> bool:
        return self.scale not in (None, 1) or self.offset not in (None, 0)

    @property
    def slack(self) -> float:
        """How far packing may have moved a value."""
        return abs(float(self.scale or 1)) / 2 if self.packed and self.stored.kind in "iu" else 0

    def unpacked(self, *stored: float) -> list[float]:
        return sorted(float(v) * float(self.scale or 1) + float(self.offset or 0) for v in stored)

    def limits(self) -> Range:
        if self.stored.kind not in "iu":
            return _ANY
        return np.iinfo(self.stored).min, np.iinfo(self.stored).max

    def float_type(self) -> np.dtype:
        """The type that xarray decodes to, so that values equal its own bit for bit."""
        scale, offset = (type(factor) for factor in (self.scale, self.offset))
        size = self.stored.itemsize
        if self.scale is None and self.offset is None:
            single = size <= (4 if self.stored.kind == "f" else 2)
        elif self.offset is None:
            single = scale is np.float32
        else:
            single = scale is offset is np.float32 and (self.stored.kind == "f" or size != 4)
        return np.dtype(np.float32 if single else np.float64)

    def means_stored(self, bounds: Range, kind: np.dtype) -> bool:
        """Whether a valid range is in stored units, as CF asks, or in physical ones."""
        if kind == self.stored or self.stored.kind == "f":
            return True
        least, most = self.limits()
        given = [bound for bound in bounds if np.isfinite(bound)]
        if any(bound % 1 or not least <= bound <= most for bound in given):
            return False
        low, high = self.unpacked(least, most)
        if bounds[0] > high or bounds[1] < low:
            return True
        if bounds[1] - bounds[0] < 0.01 * min(most - least, 2**16):
            return False
        out_of_reach = any(abs(bound - (low + high) / 2) > high - low for bound in given)
        return kind.kind in "iu" or out_of_reach


@dataclass(frozen=True)
class Decoder:
    """Decodes one variable of one file."""

    stored: np.dtype
    dtype: np.dtype
    scale: Any
    offset: Any
    stored_gaps: tuple[Any, ...]
    stored_range: Range
    gaps: tuple[Range, ...]
    valid: Range

    @classmethod
    def of(cls, variable: RawVariable, missing: Sequence[float] = ()) -> Self:
        attrs = variable.attrs
        stored = _signedness(variable.dtype, attrs)
        own = packing = _Packing.of(variable.name, stored, attrs)
        decoded_already = not own.packed and stored.kind == "f" and "dtype" in variable.encoding
        if decoded_already:
            # xarray unpacks the values but leaves the valid range in stored units.
            before = _signedness(np.dtype(variable.encoding["dtype"]), variable.encoding)
            packing = _Packing.of(variable.name, before, variable.encoding)

        codes: list[Any] = []
        values: list[Any] = []
        for key in ("_FillValue", "missing_value"):
            for value in _same_sign(numbers(attrs, key), variable.dtype, stored):
                (codes if _fits(value, stored) else values).append(value)
        default = _INTEGER_FILLS.get(packing.stored.str[1:])
        if default and "_FillValue" not in attrs and variable.encoding.get("_FillValue") is None:
            if decoded_already:
                values += packing.unpacked(default)
            else:
                codes.append(default)
        low, high = packing.unpacked(*packing.limits())
        for value in missing:
            if low - packing.slack <= value <= high + packing.slack:
                values.append(value)
            elif _fits(value, packing.stored):
                values += packing.unpacked(value)

        stored_range = valid = _ANY
        bounds, kind = _valid_range(variable, packing.stored)
        if bounds == _ANY or (
            packing.stored.kind == "f" and kind.kind in "iu" and kind.itemsize < 4
        ):
            pass  # Short integers on floats are left over from a packing that was undone.
        elif packing.packed and not packing.means_stored(bounds, kind):
            valid = bounds[0] - packing.slack, bounds[1] + packing.slack
        elif decoded_already:
            low, high = packing.unpacked(*bounds)
            valid = low - packing.slack, high + packing.slack
        else:
            stored_range = bounds

        # The margin covers a float32 sentinel that was widened, or typed with six digits.
        margins = [(float(v), packing.slack or 2e-6 * abs(float(v))) for v in values]
        with np.errstate(over="ignore"):
            stored_gaps = tuple({stored.type(code) for code in codes if np.isfinite(code)})
        gaps = tuple((v - margin, v + margin) for v, margin in margins if np.isfinite(v))
        return cls(
            stored, own.float_type(), own.scale, own.offset, stored_gaps, stored_range, gaps, valid
        )

    @property
    def valid_range(self) -> Range:
        """The declared range in physical units. An end that is not declared is infinite."""
        if self.stored_range == _ANY:
            slack = _Packing(self.stored, self.scale, self.offset).slack
            return self.valid[0] + slack, self.valid[1] - slack
        low, high = _Packing(self.stored, self.scale, self.offset).unpacked(*self.stored_range)
        return low, high

    def rejects_ordinary_values(self, raw: np.ndarray) -> bool:
        """Whether the valid range cuts out much of `raw`, as one from before a conversion does."""
        if self.stored_range == self.valid == _ANY:
            return False
        sample = raw.flat[:: raw.size // 4096 | 1]
        unlimited = replace(self, stored_range=_ANY, valid=_ANY)(sample.copy())
        cut = unlimited[np.isnan(self(sample)) & np.isfinite(unlimited)]
        return len(cut) > 0.1 * np.isfinite(unlimited).sum() and len(np.unique(cut)) >= 20

    def __call__(self, raw: np.ndarray) -> np.ndarray:
        """Decode `raw`, in place where its type and layout allow."""
        raw = raw.astype(self.stored, order="C", copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = self.stored_range
            if self.stored.kind == "f":
                limit = min(_FLOAT_FILL, float(np.finfo(self.stored).max))
                bad = _outside(raw, (max(low, -limit), min(high, limit)), self.stored_gaps)
            else:
                bad = _outside(raw, (low, high), self.stored_gaps)
            values = raw.astype(self.dtype, copy=not raw.flags.writeable)
            if self.scale is not None:
                values *= self.scale
            if self.offset is not None:
                values += self.offset
            if self.valid != _ANY:
                bad |= _outside(values, self.valid, ())
            for low, high in self.gaps:
                bad |= (values >= low) & (values <= high)
        np.putmask(values, bad, np.nan)
        return values


def decoded(variable: RawVariable) -> np.ndarray:
    """All of a coordinate. Its valid range is ignored, since it outlives changes of convention."""
    values = variable.load()
    if not variable.numeric:
        return values
    attrs = {key: value for key, value in variable.attrs.items() if not key.startswith("valid_")}
    bare = replace(variable, attrs=attrs, encoding={})
    result = Decoder.of(bare)(values.reshape(-1).copy()).reshape(values.shape)
    unchanged = values.dtype.kind in "iu" and np.array_equal(result, values)
    return values.astype(values.dtype.newbyteorder("=")) if unchanged else result


def _outside(values: np.ndarray, bounds: Range, codes: tuple[Any, ...]) -> np.ndarray:
    bad = values < bounds[0] if bounds[0] > -np.inf else np.zeros(values.shape, bool)
    if bounds[1] < np.inf:
        bad |= values > bounds[1]
    for code in codes:
        bad |= values == code
    return bad


def _signedness(dtype: np.dtype, attrs: Mapping[str, Any]) -> np.dtype:
    flag = str(attrs.get("_Unsigned")).lower()
    if dtype.kind in "iu" and flag in ("true", "false"):
        return np.dtype(f"{'u' if flag == 'true' else 'i'}{dtype.itemsize}")
    return dtype.newbyteorder("=")


def _same_sign(values: np.ndarray, written: np.dtype, meant: np.dtype) -> np.ndarray:
    """Attributes of a variable marked `_Unsigned` wrap around as its values do."""
    if written.kind != meant.kind and values.dtype.kind in "iu" and meant.kind in "iu":
        return values.astype(meant)
    return values


def _fits(value: Any, dtype: np.dtype) -> bool:
    if dtype.kind not in "iu":
        return dtype.kind == "f"
    return np.iinfo(dtype).min <= value <= np.iinfo(dtype).max and value % 1 == 0


def _valid_range(variable: RawVariable, stored: np.dtype) -> tuple[Range, np.dtype]:
    """The declared bounds, and the type that they were written in."""
    written = np.dtype(variable.encoding.get("dtype", variable.dtype))
    both, low, high = (
        _same_sign(numbers(variable.attrs, key), written, stored)
        for key in ("valid_range", "valid_min", "valid_max")
    )
    if len(both) == 2:
        low, high = both[:1], both[1:]
    bounds = (
        float(low[0]) if len(low) and not np.isnan(low[0]) else -np.inf,
        float(high[0]) if len(high) and not np.isnan(high[0]) else np.inf,
    )
    return bounds if bounds[0] < bounds[1] else _ANY, (low if len(low) else high).dtype
