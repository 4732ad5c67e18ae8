"""How physical values are stored: scale, offset and signedness."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xdineof.conventions.attributes import numbers
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawVariable

Range = tuple[float, float]
UNLIMITED: Range = (-np.inf, np.inf)


@dataclass(frozen=True)
class Packing:
    stored: np.dtype
    scale: Any
    offset: Any

    @classmethod
    def of(cls, variable: RawVariable) -> Self:
        """Of the numbers that reading `variable` gives."""
        return cls._from(variable.name, variable.dtype, variable.attrs)

    @classmethod
    def original(cls, variable: RawVariable) -> Self:
        """That which the attributes go by. xarray unpacks the values, but not ranges or codes."""
        own = cls.of(variable)
        if own.packed or own.stored.kind != "f" or "dtype" not in variable.encoding:
            return own
        return cls._from(variable.name, np.dtype(variable.encoding["dtype"]), variable.encoding)

    @classmethod
    def _from(cls, name: str, dtype: np.dtype, attrs: Mapping[str, Any]) -> Self:
        factors = []
        for key in ("scale_factor", "add_offset"):
            value, found = attrs.get(key), numbers(attrs, key)
            if value is not None and (len(found) != 1 or not np.isfinite(found[0])):
                raise BadFile(f"has an unusable {key} on {name}")
            plain = value is None or isinstance(value, int | float | np.number)
            factors.append(value if plain else found[0].item())
        if factors[0] == 0:
            raise BadFile(f"has a scale_factor of zero on {name}")
        unsigned = str(attrs.get("_Unsigned")).lower()
        if dtype.kind in "iu" and unsigned in ("true", "false"):
            dtype = np.dtype(f"{'u' if unsigned == 'true' else 'i'}{dtype.itemsize}")
        return cls(dtype.newbyteorder("="), *factors)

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
            return UNLIMITED
        return np.iinfo(self.stored).min, np.iinfo(self.stored).max

    def fits(self, value: Any) -> bool:
        """Whether `value` can be a stored number."""
        if self.stored.kind not in "iu":
            return self.stored.kind == "f"
        low, high = self.limits()
        return low <= value <= high and value % 1 == 0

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


def written_type(variable: RawVariable) -> np.dtype:
    """The type in the file, before `_Unsigned` or xarray changed it."""
    if variable.dtype.kind == "f" or "_Unsigned" in variable.encoding:
        return np.dtype(variable.encoding.get("dtype", variable.dtype))
    return variable.dtype


def same_sign(values: np.ndarray, written: np.dtype, meant: np.dtype) -> list[Any]:
    """Attributes of a variable marked `_Unsigned` wrap around as its values do."""
    found = values.tolist()
    if {written.kind, meant.kind} != {"i", "u"}:
        return found
    low, turn = np.iinfo(meant).min, 256**meant.itemsize
    as_written = Packing(written, None, None)
    return [(int(v) - low) % turn + low if as_written.fits(v) else v for v in found]
