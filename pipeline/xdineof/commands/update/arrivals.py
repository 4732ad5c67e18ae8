"""Opening the inputs of an update, and checking that they belong in the store."""

import contextlib
import logging
from collections.abc import Sequence

from xdineof.errors import InputError
from xdineof.reading import Series
from xdineof.reading.formats.discovery import discover
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.sources import FileSource
from xdineof.reading.levels import LevelDescriber
from xdineof.reading.references import named_sources
from xdineof.reading.scanning import scan
from xdineof.settings import Settings, Variable
from xdineof.storage.retry import retrying

log = logging.getLogger(__name__)

_PROBES = 16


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
            present = _present(sources, {variable.name for variable in group})
            group = [variable for variable in group if variable.name in present] or group
        describers = list(map(LevelDescriber, group))
        parts = scan(sources, describers, skip, helpers, names)
        for describer, each in zip(describers, parts, strict=True):
            found |= {series.name: series for series in describer.series(each)}
    for name in names:
        if all(series.variable != name for series in found.values()):
            log.warning("The input has no images of %s", name)
    return found


def _present(sources: Sequence[FileSource], wanted: set[str]) -> set[str]:
    def names(source: FileSource) -> set[str]:
        with contextlib.suppress(BadFile), source.open() as dataset:
            if not (source.found and "xdineof_version" in dataset.attrs):
                return wanted & set(dataset.variables)
        return set()

    present: set[str] = set()
    # Each variable tends to have a folder, so a spread of the files usually shows them all.
    for source in (*sources[:: len(sources) // _PROBES + 1], *sources):
        present |= retrying(names, source)
        if present == wanted:
            break
    return present
