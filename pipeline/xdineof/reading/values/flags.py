"""Land, water and ice from CF flags, as GHRSST files have them."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from xdineof.conventions.attributes import numbers
from xdineof.conventions.conversion import is_percent
from xdineof.reading.formats.raw import RawVariable

_LAND = {"land", "land_surface"}
_ICE = {"ice", "sea_ice", "seaice"}
_INLAND_WATER = ("lake", "river")
# The GHRSST specification fixes these bits, and not every file spells them out.
_L2P = {"microwave": 1, "land": 2, "ice": 4, "lake": 8, "river": 16}
_ICE_COVER = re.compile(r"ice_?(area_?)?(conc|frac|cover)|^(sic|siconc|aice)$")


def full_ice(variable: RawVariable) -> float | None:
    """Return what a concentration of sea ice is under a full cover, or None for anything else."""
    names = variable.name.lower(), variable.text("standard_name")
    if not any(map(_ICE_COVER.search, names)):
        return None
    return 100.0 if is_percent(variable.text("units")) else 1.0


@dataclass(frozen=True)
class Surface:
    """The codes of a flag variable that tells land from water."""

    bits: bool
    land: tuple[int, ...]
    ice: tuple[int, ...]
    inland_water: tuple[int, ...]

    @classmethod
    def of(cls, variable: RawVariable) -> Self | None:
        meanings = variable.text("flag_meanings").replace(",", " ").replace("-", "_").split()
        bits = "flag_masks" in variable.attrs
        codes = numbers(variable.attrs, "flag_masks" if bits else "flag_values")
        table = {meaning: int(code) for meaning, code in zip(meanings, codes, strict=False)}
        if variable.name == "l2p_flags" and not _LAND & set(table):
            bits, table = True, _L2P
        if not _LAND & set(table):
            return None
        return cls(
            bits,
            tuple(code for meaning, code in table.items() if meaning in _LAND),
            tuple(code for meaning, code in table.items() if meaning in _ICE),
            tuple(c for m, c in table.items() if any(word in m for word in _INLAND_WATER)),
        )

    def is_land(self, flags: np.ndarray) -> np.ndarray:
        """Some providers set the land bit over lakes and rivers too."""
        return self._any(flags, self.land) & ~self._any(flags, self.inland_water)

    def is_ice(self, flags: np.ndarray) -> np.ndarray:
        return self._any(flags, self.ice)

    def _any(self, flags: np.ndarray, codes: tuple[int, ...]) -> np.ndarray:
        if not self.bits:
            return np.isin(flags, codes)
        with np.errstate(invalid="ignore"):
            return (flags.astype(np.int64) & sum(set(codes)) != 0) & np.isfinite(flags)
