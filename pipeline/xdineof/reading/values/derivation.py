"""How observations and their errors follow from the stored variables of one file."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal, Self

import numpy as np

from xdineof.conventions.attributes import WEIGHED_BY
from xdineof.reading.compatibility import RULES
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.values import error_units, rejections
from xdineof.reading.values.conditions import Condition, bad_meanings
from xdineof.reading.values.decoding import Decoder, gaps_of_other_tools, valid_range_of
from xdineof.reading.values.error_units import ErrorUnits
from xdineof.reading.values.flags import Surface, full_ice
from xdineof.reading.values.meanings import is_flag
from xdineof.reading.values.packing import Packing
from xdineof.reading.values.rejections import KEEP_ALL
from xdineof.reading.values.rules import Rule
from xdineof.reading.values.valid_pixels import declared_conditions
from xdineof.reading.values.valid_ranges import ValidRange
from xdineof.reading.values.variables import GHRSST_SST
from xdineof.settings import Reading

logger = logging.getLogger(__name__)
Quantity = Literal["values", "errors", "domain", "masked"]
"""The last two are of masks: nonzero where cells are ever filled, and where they are not now."""
ICE_COVER = 0.15
"""A cell with this fraction of sea ice or more is masked."""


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
    full_ice: float | None = None
    """Set if the variable itself is a concentration of sea ice: its value for a full cover."""
    keep: tuple[Condition, ...] = ()
    bad: tuple[Condition, ...] = ()
    """One for each quality flag that counts by default."""
    ignored: bool = False
    """Whether there are such flags, which the user has turned off."""
    graded: bool = False
    """Whether there is a quality level, even if all are kept."""
    error_units: ErrorUnits = ErrorUnits()  # noqa: RUF009
    unconverted: bool = False
    """Whether errors in other units are taken as they are, as their store's were."""
    limits: tuple[tuple[str, ValidRange], ...] = ()
    """The valid ranges whose units the values had to decide, so that every block agrees."""
    packing: tuple[tuple[str, float], ...] = ()
    """The attributes of the variable's packing that the user has replaced."""
    other_gaps: tuple[float, ...] = ()
    """The stored numbers that mark gaps by the attributes of other tools."""

    @classmethod
    def plain(cls, variable: RawVariable) -> Self:
        """For masks and the like, which no other variable qualifies."""
        derivation = cls(variable.name, surface=Surface.of(variable), full_ice=full_ice(variable))
        return derivation._with_limits({variable.name: variable})

    @classmethod
    def of(
        cls,
        dataset: RawDataset,
        variable: RawVariable,
        settings: Reading,
        rules: Sequence[Rule] = (),
        reading_rules: int = RULES,
    ) -> Self:
        """`rules` are those of `settings.keep_where`, and `reading_rules` those of the store."""
        beside = partial(_beside, dataset, variable)

        def needed(name: str) -> RawVariable:
            if other := beside(name):
                return other
            there = [key for key in dataset.variables if key not in variable.dims and beside(key)]
            raise BadFile(
                f"has no variable {name[:100]!r} on the grid of {variable.name}",
                f"choose from: {', '.join(there[:40])}" if there else None,
            )

        def named(name: str | None) -> str | None:
            return needed(name).name if name else None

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

        def find(name: str) -> RawVariable:
            return variable if name == variable.name else needed(name)

        keep = tuple(Condition.of(rule, find) for rule in rules)
        if reading_rules > 2 and KEEP_ALL not in settings.keep_where:
            keep += tuple(declared_conditions(variable, find))
        # A flag that a setting governs is left to that setting.
        governed = {"l2p_flags", quality and quality.name, *(n for c in keep for n in c.names)}
        ancillaries = [variable] if is_flag(variable) else []
        ancillaries += filter(None, map(beside, variable.listed("ancillary_variables")))
        bad = tuple(
            Condition.of_bad_flags(flag, meanings)
            for flag in ancillaries
            if flag.name not in governed and (meanings := bad_meanings(flag, variable))
        )
        error_var, declared = settings.error_var, str(variable.attrs.get(WEIGHED_BY, ""))
        if not (error_var or settings.variance_var) and beside(declared):
            error_var = declared
        keep_all = KEEP_ALL in settings.keep_where
        other_gaps = gaps_of_other_tools(variable.attrs) if reading_rules > 3 else {}
        derivation = cls(
            variable.name,
            settings.missing_value,
            quality.name if quality and settings.min_quality else None,
            settings.min_quality,
            flags,
            named("sses_bias" if settings.sses_bias else None),
            named("sses_standard_deviation" if settings.sses_error else error_var),
            named(settings.variance_var),
            named(settings.count_var),
            keep=keep,
            bad=() if keep_all else bad,
            ignored=keep_all and bool(bad),
            graded=quality is not None,
            other_gaps=tuple(code for codes in other_gaps.values() for code in codes),
            packing=tuple(
                (key, value)
                for key in ("scale_factor", "add_offset")
                if (value := getattr(settings, key)) is not None
            ),
        )
        variables = derivation._repacked(dataset.variables)
        return derivation._with_error_units(variables, reading_rules > 1)._with_limits(variables)

    def _repacked(self, variables: Mapping[str, RawVariable]) -> Mapping[str, RawVariable]:
        if not self.packing:
            return variables
        variable = variables[self.name]
        if Packing.original(variable).packed and not Packing.of(variable).packed:
            fault = f"has {self.name} unpacked already, so that its packing cannot be replaced"
            raise BadFile(fault, "open it with mask_and_scale=False, or give the file")
        attrs = {**variable.attrs, **dict(self.packing)}
        return {**variables, self.name: replace(variable, attrs=attrs)}

    def _with_error_units(self, variables: Mapping[str, RawVariable], convert: bool) -> Self:
        if not (name := self.variance or self.error):
            return self
        units_of = error_units.of_variance if self.variance else error_units.of_error
        try:
            units = units_of(variables[name], variables[self.name])
        except BadFile:
            if convert:
                raise
            return replace(self, unconverted=True)
        if convert:
            return replace(self, error_units=units)
        return replace(self, unconverted=units != ErrorUnits())

    def _with_limits(self, variables: Mapping[str, RawVariable]) -> Self:
        doubtful = [n for n in self.names("errors") if ValidRange.of(variables[n]).otherwise]
        return replace(self, limits=tuple((n, valid_range_of(variables[n])) for n in doubtful))

    @property
    def has_errors(self) -> bool:
        return bool(self.error or self.variance)

    def names(self, quantity: Quantity) -> list[str]:
        names = [self.name, self.quality, self.bias, *(name for name, _ in self.flags)]
        names += [name for condition in (*self.keep, *self.bad) for name in condition.names]
        if quantity == "errors":
            names += [self.error, self.variance, self.count]
        return list(dict.fromkeys(filter(None, names)))

    def decoders(
        self, variables: Mapping[str, RawVariable], quantity: Quantity
    ) -> dict[str, Decoder]:
        limits, variables = dict(self.limits), self._repacked(variables)
        flags = {
            self.quality,
            *dict(self.flags),
            self.name if quantity in ("domain", "masked") else None,
        }
        return {
            name: Decoder.of(
                variables[name],
                self.missing if name == self.name else (),
                limits.get(name),
                measured=name not in flags,
                other_gaps=self.other_gaps if name == self.name else (),
            )
            for name in self.names(quantity)
        }

    @property
    def tells_water(self) -> bool:
        """Plain codes of one for land and zero for water are a mask of the land instead."""
        return bool(self.surface and (self.surface.bits or self.surface.land != (1,)))

    def _as_mask(self, values: np.ndarray, quantity: Quantity) -> np.ndarray:
        if self.surface and self.tells_water:
            if quantity == "masked":
                return self.surface.is_ice(values)
            return np.isfinite(values) & ~self.surface.is_land(values)
        if quantity == "masked" and self.full_ice:
            return values >= np.float32(ICE_COVER * self.full_ice * (1 - 1e-6))
        values = np.nan_to_num(values, copy=False)
        return values == 0 if quantity == "masked" else values

    def evaluate(
        self, quantity: Quantity, decoders: Mapping[str, Decoder], dtype: np.dtype, *raw: np.ndarray
    ) -> np.ndarray:
        """`raw` holds the stored values for each of `decoders`, and may be overwritten."""
        if quantity == "values" and decoders[self.name].rejects_ordinary_values(raw[0]):
            _warn_of_range(self.name)
        stored = dict(zip(decoders, raw, strict=True))
        # Before decoding overwrites the numbers. Without a flag a value is neither bad nor kept.
        left_out: list[tuple[rejections.Reason, np.ndarray]] = [
            *(("flags", bad.truth(stored, decoders).holds) for bad in self.bad),
            *(("keep_where", ~keep.truth(stored, decoders).holds) for keep in self.keep),
        ]

        @cache
        def decoded(name: str) -> np.ndarray:
            return decoders[name](stored[name], counted=name == self.name)

        values = decoded(self.name).astype(dtype, copy=False)
        if quantity in ("domain", "masked"):
            return self._as_mask(values, quantity).astype(dtype, copy=False)
        if self.bias:
            values -= decoded(self.bias)
        if self.quality:
            np.copyto(values, np.nan, where=~(decoded(self.quality) >= self.min_quality))
        for name, surface in self.flags:
            rejected = surface.is_land(decoded(name)) | surface.is_ice(decoded(name))
            np.copyto(values, np.nan, where=rejected)
        for reason, rejected in left_out:
            np.copyto(values, rejections.mark(reason, dtype), where=rejected & ~np.isnan(values))
        if quantity == "values":
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.variance and self.count:
                errors = np.sqrt(decoded(self.variance) / decoded(self.count))
            else:
                errors = decoded(str(self.error))
            errors = self.error_units.converted(errors, values)
        # An error of zero, as a single measurement's variance gives, says nothing of the noise.
        known = np.isfinite(values) & np.isfinite(errors) & (errors > 0)
        return np.where(known, errors, np.nan).astype(dtype, copy=False)


def _beside(dataset: RawDataset, variable: RawVariable, name: str) -> RawVariable | None:
    """Another numeric variable, if it has a value for each cell of `variable`."""
    other = dataset.variables.get(name) or dataset.variables.get(name.lstrip("/"))
    if other is None or other.name == variable.name or not other.numeric:
        return None
    fits = all(variable.sizes.get(dim, 1) == size for dim, size in other.sizes.items())
    return other if fits else None


@cache
def _warn_of_range(name: str) -> None:
    """Once, although every block shows it."""
    logger.warning(
        "Many values of %s lie outside its valid_range, valid_min or valid_max and count as "
        "missing; remove those attributes if they date from before a conversion",
        name,
    )
