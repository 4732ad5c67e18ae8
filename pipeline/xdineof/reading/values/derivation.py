"""How observations and their errors follow from the stored variables of one file."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, Self

import numpy as np

from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.values.decoding import Decoder
from xdineof.reading.values.flags import Surface
from xdineof.reading.values.variables import GHRSST_SST
from xdineof.settings import Reading

logger = logging.getLogger(__name__)
Quantity = Literal["values", "errors", "domain"]


@dataclass(frozen=True)
class Derivation:
    """Each text names a variable."""

    name: str
    missing: tuple[float, ...] = ()
    quality: str | None = None
    min_quality: int = 0
    flags: tuple[tuple[str, Surface], ...] = ()
    bias: str | None = None
    error: str | None = None
    variance: str | None = None
    count: str | None = None
    surface: Surface | None = None
    """Set if the variable itself is a flag for land and water."""

    @classmethod
    def plain(cls, variable: RawVariable) -> Self:
        """For masks and the like, which no other variable qualifies."""
        return cls(variable.name, surface=Surface.of(variable))

    @classmethod
    def of(cls, dataset: RawDataset, variable: RawVariable, settings: Reading) -> Self:
        def beside(name: str) -> RawVariable | None:
            other = dataset.variables.get(name)
            if other is None or name == variable.name or not other.numeric:
                return None
            fits = all(variable.sizes.get(dim, 1) == size for dim, size in other.sizes.items())
            return other if fits else None

        def needed(name: str | None) -> str | None:
            if name and not beside(name):
                raise BadFile(f"has no variable {name!r} on the grid of {variable.name}")
            return name or None

        quality = beside("quality_level")
        # Other providers use the name for scales on which zero is best.
        if quality and quality.text("flag_meanings").startswith(("best", "good", "excellent")):
            quality = None
        marine = variable.name in GHRSST_SST or "sea_surface" in variable.text("standard_name")
        flags = tuple(
            (other.name, surface if "ice" not in variable.name else replace(surface, ice=()))
            for other in filter(None, map(beside, ("l2p_flags", "mask")))
            if (surface := Surface.of(other))
            and (marine or other.name == "l2p_flags" or "analysed_sst" in dataset.variables)
        )
        return cls(
            variable.name,
            settings.missing_value,
            quality.name if quality and settings.min_quality else None,
            settings.min_quality,
            flags,
            needed("sses_bias" if settings.sses_bias else None),
            needed("sses_standard_deviation" if settings.sses_error else settings.error_var),
            needed(settings.variance_var),
            needed(settings.count_var),
        )

    @property
    def has_errors(self) -> bool:
        return bool(self.error or self.variance)

    def names(self, quantity: Quantity) -> list[str]:
        names = [self.name, self.quality, self.bias, *(name for name, _ in self.flags)]
        if quantity == "errors":
            names += [self.error, self.variance, self.count]
        return list(dict.fromkeys(filter(None, names)))

    def decoders(
        self, variables: Mapping[str, RawVariable], quantity: Quantity
    ) -> dict[str, Decoder]:
        return {
            name: Decoder.of(variables[name], self.missing if name == self.name else ())
            for name in self.names(quantity)
        }

    def evaluate(
        self, quantity: Quantity, decoders: Mapping[str, Decoder], dtype: np.dtype, *raw: np.ndarray
    ) -> np.ndarray:
        """`raw` holds the stored values for each of `decoders`, and may be overwritten."""
        if quantity == "values" and decoders[self.name].rejects_ordinary_values(raw[0]):
            _warn_of_range(self.name)
        decoded = {name: decoders[name](part) for name, part in zip(decoders, raw, strict=True)}
        values = decoded[self.name].astype(dtype, copy=False)
        if quantity == "domain":
            # Plain codes of one for land and zero for water are a mask of the land.
            if self.surface and (self.surface.bits or self.surface.land != (1,)):
                return (np.isfinite(values) & ~self.surface.is_land(values)).astype(dtype)
            return np.nan_to_num(values, copy=False)
        if self.bias:
            values -= decoded[self.bias]
        if self.quality:
            np.copyto(values, np.nan, where=~(decoded[self.quality] >= self.min_quality))
        for name, surface in self.flags:
            rejected = surface.is_land(decoded[name]) | surface.is_ice(decoded[name])
            np.copyto(values, np.nan, where=rejected)
        if quantity == "values":
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.variance and self.count:
                errors = np.sqrt(decoded[self.variance] / decoded[self.count])
            else:
                errors = decoded[str(self.error)]
        # An error of zero, as a single measurement's variance gives, says nothing of the noise.
        known = np.isfinite(values) & np.isfinite(errors) & (errors > 0)
        return np.where(known, errors, np.nan).astype(dtype, copy=False)


@cache
def _warn_of_range(name: str) -> None:
    """Once, although every block shows it."""
    logger.warning(
        "Many values of %s lie outside its valid_range, valid_min or valid_max and count as "
        "missing; remove those attributes if they date from before a conversion",
        name,
    )
