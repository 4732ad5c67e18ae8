"""Opening the inputs of an update, and checking that they belong in the store."""

import logging
from collections.abc import Sequence

from xdineof.errors import InputError
from xdineof.reading import Series
from xdineof.reading.formats.discovery import discover
from xdineof.reading.levels import LevelDescriber
from xdineof.reading.references import named_sources
from xdineof.reading.scanning import present, scan
from xdineof.settings import Settings, Variable

log = logging.getLogger(__name__)


def open_arrivals(
    inputs: Sequence[str], variables: Sequence[Variable], settings: Settings
) -> dict[str, Series]:
    """Like `open_series`, but masks are not read, and some variables may have nothing new."""
    options = settings.storage_options
    helpers = named_sources(variables, options)
    names = [variable.name for variable in variables]
    groups: dict[tuple[tuple[str, ...], bool], list[Variable]] = {}
    for variable in variables:
        if own := variable.inputs or tuple(inputs):
            groups.setdefault((own, variable.skip_bad_files), []).append(variable)
    if not groups:
        raise InputError("no input was given; name files, folders, globs or URLs")
    found: dict[str, Series] = {}
    for (own, skip), group in groups.items():
        sources = discover(own, options)
        if len(group) > 1:
            there = present(sources, list(map(LevelDescriber, group)))
            group = [variable for variable in group if variable.name in there] or group
        describers = list(map(LevelDescriber, group))
        parts = scan(sources, describers, skip, helpers, names)
        for describer, each in zip(describers, parts, strict=True):
            found |= {series.name: series for series in describer.series(each)}
    for name in names:
        if all(series.variable != name for series in found.values()):
            log.warning("The input has no images of %s", name)
    return found
