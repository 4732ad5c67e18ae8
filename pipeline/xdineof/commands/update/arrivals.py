"""Opening the inputs of an update, and checking that they belong in the store."""

import logging
from collections.abc import Sequence
from functools import partial

from xdineof.commands.update.unchanged import UnchangedFiles
from xdineof.errors import InputError
from xdineof.reading import Series
from xdineof.reading.formats.discovery import discover
from xdineof.reading.known_files import with_fingerprints
from xdineof.reading.levels import LevelDescriber
from xdineof.reading.references import named_sources
from xdineof.reading.scanning import present, scan
from xdineof.settings import Settings, Variable

log = logging.getLogger(__name__)


def open_arrivals(
    inputs: Sequence[str],
    variables: Sequence[Variable],
    settings: Settings,
    unchanged: UnchangedFiles,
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
        is_unchanged = partial(unchanged.includes, [variable.name for variable in group])
        present_ones = group
        if len(group) > 1 and not any(map(is_unchanged, sources)):
            there = present(sources, list(map(LevelDescriber, group)))
            present_ones = [variable for variable in group if variable.name in there] or group
        describers = [LevelDescriber(variable, settings) for variable in present_ones]
        parts = scan(sources, describers, skip, helpers, names, is_unchanged)
        pairs = zip(describers, parts, strict=True)
        opened = [series for describer, each in pairs if each for series in describer.series(each)]
        found |= {series.name: series for series in with_fingerprints(opened, group, parts)}
    for name in () if unchanged.passed_over else names:
        if all(series.variable != name for series in found.values()):
            log.warning("The input has no images of %s", name)
    return found
