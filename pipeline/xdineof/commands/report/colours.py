"""Colour scales, and maps as small PNG images."""

import base64
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import cmocean
import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator
from PIL import Image

from xdineof.conventions.attributes import text_of
from xdineof.conventions.units import temperature_unit

LEVELS = 96
GAP, LAND, BLANK = range(LEVELS, LEVELS + 3)
LAND_COLOUR, BLANK_COLOUR = (150, 145, 136), (205, 211, 217)

DIVERGING = "balance"
_SYMBOLS = {"K": "K", "degree_Celsius": "°C", "degree_Fahrenheit": "°F"}
_KINDS = {
    DIVERGING: r"anom|eastward|northward|zonal|meridional|\b(u|v|ssh|sla|adt)\b|surface height",
    "thermal": r"temperature|\b[sl]st\b",
    "algae": r"\bchl|phytoplankton",
    "haline": r"salinity|\bsss\b",
    "turbid": r"turbid|suspended|\b(spm|tsm|tur|kd)",
    "ice": r"\bice\b",
    "speed": r"speed|velocity",
    "matter": r"cdom|organic",
    "solar": r"radia|\bpar\b",
    "rain": r"rain\b|precipitation",
}


def colour_map_for(name: str, attrs: Mapping[Any, Any], log: bool) -> str:
    """The cmocean map made for this kind of variable."""
    words = f"{name} {text_of(attrs, 'standard_name')} {text_of(attrs, 'long_name')}"
    words = words.lower().replace("_", " ") + (" temperature" if temperature_unit(attrs) else "")
    found = (key for key, kind in _KINDS.items() if re.search(kind, words))
    return next((key for key in found if not (log and key == DIVERGING)), "haline")


@dataclass(frozen=True)
class Scale:
    """Values beyond `low` and `high` take the colours at the ends."""

    colours: str
    low: float
    high: float
    log: bool = False

    @classmethod
    def fitted(
        cls, values: np.ndarray, colours: str, log: bool = False, from_zero: bool = False
    ) -> Self:
        values = values[np.isfinite(values) & (values > 0 if log else True)]
        low, high = np.percentile(values, [0.5, 99.5]).tolist() if len(values) else (1.0, 1.0)
        if colours == DIVERGING:
            high = max(-low, high) or 1.0
            low = -high
        elif from_zero:
            low, high = 0.0, high or 1.0
        elif high - low <= 1e-6 * abs(high):
            margin = abs(high) / 10 or 1.0
            low, high = low - margin, high + margin
        return cls(colours, low, high, log)

    def position(self, values: np.ndarray) -> np.ndarray:
        """From 0 at the low end to 1 at the high end."""
        if self.log:
            return np.log(np.maximum(values, self.low / 2) / self.low) / np.log(
                self.high / self.low
            )
        return (values - self.low) / (self.high - self.low)

    @cached_property
    def palette(self) -> np.ndarray:
        colours = cmocean.cm.cmap_d[self.colours]((np.arange(LEVELS) + 0.5) / LEVELS, bytes=True)
        return np.vstack([colours[:, :3], (255, 255, 255), LAND_COLOUR, BLANK_COLOUR]).astype("u1")

    def levels(self, values: np.ndarray, land: np.ndarray) -> np.ndarray:
        """Each cell's place in the palette."""
        levels = np.clip(self.position(values.astype(float)) * LEVELS, 0, LEVELS - 1)
        return np.where(land, LAND, np.nan_to_num(levels, nan=GAP)).astype(np.uint8)

    def png(self, levels: np.ndarray) -> str:
        """Gaps are transparent, so that the page's hatching tells them from any colour."""
        image = Image.fromarray(np.ascontiguousarray(levels))
        image.putpalette(self.palette.tobytes())
        image.save(buffer := io.BytesIO(), "PNG", transparency=GAP)
        return data_url("image/png", buffer.getvalue())

    def bar(self) -> str:
        return self.png(np.arange(LEVELS, dtype=np.uint8)[None])

    def ticks(self) -> list[tuple[float, str]]:
        """Positions in percent, with their labels."""
        locator: Any = MaxNLocator(5, steps=[1, 2, 5, 10])
        if self.log and (ratio := self.high / self.low) > 6:
            locator = LogLocator(subs=(1, 2, 5) if ratio < 100 else (1,), numticks=7)
        values = np.asarray(locator.tick_values(self.low, self.high))
        values = values[(values >= self.low) & (values <= self.high)]
        return [
            (round(100 * float(at), 1), f"{value:.7g}")
            for at, value in zip(self.position(values), values, strict=True)
        ]


def data_url(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def units_shown(attrs: Mapping[Any, Any]) -> str:
    """Return the units as a colour bar or a title gives them."""
    text = str(attrs.get("original_units", attrs.get("units", "")))
    return _SYMBOLS.get(temperature_unit(attrs) or "", "" if text == "1" else text)
