"""From inputs and settings to one series for each variable, or for each of its levels."""

import os
from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from xdineof.errors import InputError
from xdineof.reading.formats.discovery import discover
from xdineof.reading.formats.sources import InMemory, Source
from xdineof.reading.known_files import with_fingerprints
from xdineof.reading.levels import LevelDescriber
from xdineof.reading.references import named_sources, open_mask
from xdineof.reading.scanning import choose_variable, scan
from xdineof.reading.series import Series
from xdineof.settings import Settings, Variable
from xdineof.storage.locations import redact


def open_series(inputs: Sequence[str], settings: Settings, borrowed: bool = False) -> list[Series]:
    """Open files, folders, globs or URLs. Only metadata, coordinates and masks are read.

    Of `borrowed` settings, those without effect are not reported.
    """
    inputs = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    return _open(discover(inputs, settings.storage_options), settings, borrowed)


def series_from_xarray(data: xr.DataArray | xr.Dataset, settings: Settings) -> list[Series]:
    """Wrap data in memory or in Dask arrays, which are neither changed nor computed."""
    if isinstance(data, xr.DataArray):
        name = "data" if data.name is None else str(data.name)
        if name in data.coords:
            raise InputError(f"{name!r} names both the array and one of its coordinates; rename it")
        data = data.to_dataset(name=name)
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"the data is a {type(data).__name__}; give an xarray DataArray or Dataset"
        )
    return _open([InMemory.of(data)], settings)


def _open(shared: Sequence[Source], settings: Settings, borrowed: bool = False) -> list[Series]:
    options = settings.storage_options
    helpers = named_sources([settings], options)
    names = [*settings.var, *(variable.name for variable in settings.variables)]
    if not shared and not (names and all(settings.variable(name).inputs for name in names)):
        raise InputError("no input was given; name files, folders, globs or URLs")
    names = names or [choose_variable(shared, helpers, settings.date_pattern)]

    groups: dict[tuple[tuple[str, ...], bool], list[Variable]] = {}
    for variable in map(settings.variable, names):
        _check(variable)
        groups.setdefault((variable.inputs, variable.skip_bad_files), []).append(variable)
    series: dict[str, list[Series]] = {}
    for (inputs, skip), variables in groups.items():
        sources = discover(inputs, options) if inputs else shared
        describers = [LevelDescriber(variable, settings) for variable in variables]
        found = scan(sources, describers, skip, helpers, names)
        pairs = zip(describers, found, strict=True)
        opened = [each for describer, parts in pairs for each in describer.series(parts, borrowed)]
        for each in with_fingerprints(opened, variables, found):
            variable = settings.variable(each.variable)
            series.setdefault(each.variable, []).append(with_domain(each, variable, settings))
    return [own for name in names for own in series[name]]


def _check(variable: Variable) -> None:
    if bool(variable.variance_var) != bool(variable.count_var):
        raise InputError("--variance-var and --count-var go together; give both")
    if sum(map(bool, (variable.error_var, variable.sses_error, variable.variance_var))) > 1:
        raise InputError("give only one of --error-var, --sses-error and --variance-var")


def with_domain(series: Series, variable: Variable, settings: Settings) -> Series:
    if variable.mask is None:
        return replace(series, changing_mask=None)
    domain, changing = open_mask(variable.mask, series, settings.storage_options)
    # A level may lie wholly below the sea floor.
    if domain is not None and not domain.any() and not series.level:
        raise InputError(
            f"the mask {redact(variable.mask)} leaves no cell of {series.name}; "
            "make it nonzero over the cells to fill"
        )
    return replace(series, domain=domain, changing_mask=changing)
