"""The pixels of a file that gives each its own latitude and longitude, as a swath does."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np

from xdineof.conventions import calendars
from xdineof.conventions.calendars import DAY, GREGORIAN
from xdineof.conventions.conversion import factor_between
from xdineof.conventions.roles import role_of
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.time.dating import Times, find_times
from xdineof.reading.values.decoding import decoded
from xdineof.reading.values.derivation import Derivation, Quantity
from xdineof.reading.values.meanings import meanings_of, plain_name
from xdineof.reading.values.rejections import KEEP_ALL
from xdineof.reading.values.rules import named_in, parse_rules
from xdineof.settings import Reading

MOST_PIXELS = 200_000_000
LEVEL_3_FLAGS = (
    *("ATMFAIL", "LAND", "HIGLINT", "HILT", "HISATZEN", "STRAYLIGHT", "CLDICE", "COCCOLITH"),
    *("HISOLZEN", "LOWLW", "CHLFAIL", "NAVWARN", "MAXAERITER", "CHLWARN", "ATMWARN", "NAVFAIL"),
    "FILTER",
)
"""NASA's level-3 ocean colour leaves out the pixels that have any of these `l2_flags`."""
_LISTS = ("time", "station", "level")
_SAMPLING = ("point", "timeseries", "trajectory", "profile")


class PixelImage(NamedTuple):
    """One image or swath, or a list of points. The other arrays broadcast to the values."""

    values: np.ndarray
    errors: np.ndarray | None
    latitude: np.ndarray
    longitude: np.ndarray
    days: np.ndarray
    """Since 1970-01-01."""


def _long_sizes(variable: RawVariable) -> list[int]:
    return [size for size in variable.shape if size != 1]


def gregorian_days(times: Times) -> np.ndarray:
    if times.days is None or times.calendar is None:
        raise BadFile("has no dates", "give it a time axis, or date it with --date-pattern")
    if times.calendar not in (GREGORIAN, "standard"):
        raise BadFile(f"has dates in the {times.calendar} calendar", "convert them to Gregorian")
    return times.days


def _default_rules(dataset: RawDataset, variable: RawVariable, settings: Reading) -> list[str]:
    """Return NASA's rule for its level-2 files, unless the user's own rules take its place."""
    flags, governed = dataset.variables.get("l2_flags"), named_in(settings.keep_where)
    if flags is None or KEEP_ALL in settings.keep_where:
        return []
    if (quality := f"qual_{variable.name}") in dataset.variables:  # Temperatures go by this alone.
        return [] if quality in governed else [f"{quality} in 0, 1, 2"]
    known = {meaning.name for meaning in meanings_of(flags)}
    rejected = [flag for flag in LEVEL_3_FLAGS if plain_name(flag) in known]
    wanted = rejected and flags.name not in governed
    return [f"{flags.name} not in {', '.join(rejected)}"] if wanted else []


@dataclass(frozen=True, eq=False)
class Swath:
    """A variable of an open file, with a position for each of its values."""

    dataset: RawDataset
    variable: RawVariable
    positions: tuple[RawVariable, RawVariable]

    @classmethod
    def of(cls, dataset: RawDataset, name: str) -> Self | None:
        """Return None for a variable that is on a grid with a time axis, or at points."""
        variable, positions = dataset.variables[name], []
        listed, sizes = variable.listed("coordinates"), _long_sizes(variable)
        for role in ("latitude", "longitude"):
            # NASA's positions have dimensions of other names, so the sizes decide.
            fitting = [
                other
                for other in dataset.variables.values()
                if other.numeric
                and len(other.dims) > 1
                and role_of(other.name, other.attrs) == role
                and sorted(_long_sizes(other)) == sorted(sizes)
            ]
            if not fitting:
                return None
            positions.append(max(fitting, key=lambda other: other.name in listed))
        swath = cls(dataset, variable, (positions[0], positions[1]))
        across = [d for d, n in variable.sizes.items() if n > 1 and role_of(d, {}) not in _LISTS]
        are_points = str(dataset.attrs.get("featureType", "")).lower().startswith(_SAMPLING)
        return swath if swath.says_so or (len(across) > 1 and not are_points) else None

    @property
    def says_so(self) -> bool:
        """Whether the file calls itself a swath, where a curvilinear grid would look the same."""
        kinds = (
            str(self.dataset.attrs.get(key, "")) for key in ("cdm_data_type", "processing_level")
        )
        return any(kind.lower().startswith(("swath", "l2")) for kind in kinds)

    def _aligned(self, other: RawVariable, values: np.ndarray) -> np.ndarray:
        """Give another variable's values the axes of this one, so that they broadcast to it."""
        dims, long = self.variable.dims, [dim for dim, size in other.sizes.items() if size != 1]
        if set(long) <= set(dims):
            order = [long.index(dim) for dim in dims if dim in long]
            shape = [other.sizes[dim] if dim in long else 1 for dim in dims]
            return values.reshape(_long_sizes(other)).transpose(order).reshape(shape)
        if _long_sizes(other) != _long_sizes(self.variable):
            raise BadFile(f"has {other.name} on other dimensions than {self.variable.name}")
        return values.reshape(self.variable.shape)

    def _read(self, derivation: Derivation, quantity: Quantity) -> np.ndarray:
        variables = self.dataset.variables
        decoders = derivation.decoders(variables, quantity)
        raw = [
            self._aligned(variables[name], np.asarray(variables[name].load())) for name in decoders
        ]
        dtype = decoders[self.variable.name].dtype
        return derivation.evaluate(quantity, decoders, dtype, *map(np.ascontiguousarray, raw))

    def _days(self, path: str, date_pattern: str | None) -> np.ndarray:
        """Return the time of each pixel or of each line if the file has that, or else its own."""
        variables, sizes = self.dataset.variables, self.variable.sizes
        clocks = [
            other
            for other in variables.values()
            if (other.dtype.kind == "M" or " since " in other.text("units"))
            and all(sizes.get(dim, 1) == size for dim, size in other.sizes.items())
        ]
        clock = max(clocks, key=lambda c: ("time" in c.name.lower(), prod(c.shape)), default=None)
        if clock and prod(clock.shape) > 1:
            return self._aligned(clock, _dates_in_days(clock))
        start = gregorian_days(find_times(clock, 1, self.dataset.attrs, path, date_pattern))[0]
        if (delay := variables.get("sst_dtime")) is None:
            return np.full((1,) * len(sizes), start)
        if (values := decoded(delay)).dtype.kind == "m":
            days = values / np.timedelta64(1, "D")
        else:
            days = values.astype(float) * (factor_between(delay.text("units"), "s") or 1) / 86_400
        return start + np.nan_to_num(self._aligned(delay, days), copy=False)

    def images(self, settings: Reading, path: str) -> Iterator[PixelImage]:
        """Yield the swath, or each one of several that lie along its first axes."""
        variable = self.variable
        if prod(variable.shape) > MOST_PIXELS:
            raise BadFile(f"claims more than {MOST_PIXELS:,} pixels", "split it")
        if not prod(variable.shape):
            return
        rules = parse_rules(
            [*settings.keep_where, *_default_rules(self.dataset, variable, settings)]
        )
        derivation = Derivation.of(self.dataset, variable, settings, rules)
        latitude, longitude = (self._aligned(axis, decoded(axis)) for axis in self.positions)
        values = self._read(derivation, "values")
        np.copyto(values, np.nan, where=~((np.abs(latitude) <= 90) & (np.abs(longitude) <= 720)))
        errors = self._read(derivation, "errors") if derivation.has_errors else None
        layers = values, errors, latitude, longitude, self._days(path, settings.date_pattern)
        long = [axis for axis, size in enumerate(variable.shape) if size > 1]
        across = sorted([*range(values.ndim), *long][-2:] if len(long) > 1 else (-2, -1))
        moved = [
            None if layer is None else np.moveaxis(layer, across, (-2, -1)) for layer in layers
        ]
        for index in np.ndindex(np.moveaxis(values, across, (-2, -1)).shape[:-2]):
            yield PixelImage(*(_one(layer, index) for layer in moved))


def _one(layer: Any, index: tuple[int, ...]) -> Any:
    if layer is None:
        return None
    return layer[tuple(min(at, size - 1) for at, size in zip(index, layer.shape, strict=False))]


def _dates_in_days(clock: RawVariable) -> np.ndarray:
    if (values := decoded(clock)).dtype.kind == "M":
        return np.asarray((values - np.datetime64(0, "s")) / np.timedelta64(1, "D"))
    calendar = clock.text("calendar")
    try:
        ends = calendars.from_numbers(np.array([0.0, 1.0]), clock.text("units"), calendar)
    except ValueError as error:
        raise BadFile(f"has unusable times in {clock.name}: {error}") from None
    days = None if ends is None else (ends[0] + values.astype(float) * (ends[1] - ends[0])) / DAY
    return gregorian_days(Times(days, calendars.calendar_named(calendar), "axis"))
