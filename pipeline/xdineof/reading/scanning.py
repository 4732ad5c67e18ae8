"""Looking through the sources for the variables to fill."""

import difflib
import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from xdineof.errors import InputError
from xdineof.reading.formats.discovery import has_tiff_name
from xdineof.reading.formats.faults import BadFile, NeedsMerging
from xdineof.reading.formats.raw import RawDataset
from xdineof.reading.formats.sources import FileSource, Source
from xdineof.reading.lookup import choices, likely, look_up
from xdineof.reading.parts import Describer, Part
from xdineof.reading.rasters.raster import Raster
from xdineof.reading.rasters.scenes import as_rasters
from xdineof.reading.values.rules import named_in
from xdineof.reading.values.variables import has_ancillary_name
from xdineof.storage.retry import retrying

logger = logging.getLogger(__name__)
Result = TypeVar("Result")
Fault = tuple[Source, BadFile]
_SAMPLED_SOURCES = 9
_PROBES = 16
_REMOTE_THREADS = 16


def choose_variable(
    sources: Sequence[Source], helpers: Collection[str], date_pattern: str | None = None
) -> str:
    """The only candidate, going by a sample of the sources. `helpers` are masks and the like."""
    sources = _without_previews(sources, helpers)
    sources = [source for source in sources if str(source) not in helpers] or sources
    sources = as_rasters(sources, date_pattern=date_pattern)
    if len(layers := {s.layer for s in sources if isinstance(s, Raster) and s.layer}) > 1:
        listed = _several(
            sources, {name for name in layers if not has_ancillary_name(name)} or layers
        )
        raise InputError(
            f"{listed}. If they are tiles of one variable, give a word that their names share"
        )

    def look(source: Source, dataset: RawDataset) -> tuple[str, ...]:
        return tuple(sorted(likely(source, dataset, len(sources) == 1)))

    step = -(-len(sources) // _SAMPLED_SOURCES)
    for sample in (sources[::step], sources):
        found, faults = _visit(sample, look)
        if found := [names for names in found if names]:
            break
    else:
        report(faults, skip=False, others=False)
        raise InputError(
            f"no variable to fill in {_name(sources)}; give files with gridded data "
            "that are not xdineof's own results"
        )
    usual, count = Counter(found).most_common(1)[0]
    if len(usual) == 1 and count > 0.75 * len(found):
        return usual[0]
    raise _several(sources, {name for names in found for name in names})


def _several(sources: Sequence[Source], names: Collection[str]) -> InputError:
    form = "GROUP/NAME" if any("/" in name for name in names) else "NAME"
    return InputError(
        f"several variables could be filled in {_name(sources)}: {_listing(sorted(names))}; "
        f"choose with --var {form}"
    )


def _without_previews(sources: Sequence[Source], helpers: Collection[str]) -> Sequence[Source]:
    """Less the GeoTIFFs that lie among NetCDF files or stores, unless those are only results."""
    rest = [s for s in sources if not (isinstance(s, FileSource) and s.spare)]
    if len(rest) == len(sources):
        return sources
    rivals = (s for s in rest if isinstance(s, FileSource) and not has_tiff_name(s))
    is_input = (any(_visit([s], lambda *_: True)) for s in rivals if str(s) not in helpers)
    return rest if any(is_input) else sources


def _ready(
    sources: Sequence[Source],
    describers: Sequence[Describer],
    helpers: Collection[str],
    others: Collection[str],
) -> Sequence[Source]:
    """The sources that may hold these variables, with each GeoTIFF knowing its part."""
    kept = _without_previews(sources, helpers)
    if len(kept) < len(sources):
        logger.warning(
            "Passing over %d GeoTIFFs among the other files; to read them, name them, as in *.tif",
            len(sources) - len(kept),
        )
    patterns = (d.settings.date_pattern for d in describers if d.settings)
    return as_rasters(
        kept,
        [describer.name for describer in describers],
        {name for describer in describers for name in _read_beside(describer)},
        others,
        helpers,
        next(filter(None, patterns), None),
    )


def _read_beside(describer: Describer) -> list[str]:
    """The further variables that the settings name."""
    if (settings := describer.settings) is None:
        return []
    named = [settings.error_var, settings.variance_var, settings.count_var]
    return [*filter(None, named), *named_in(settings.keep_where)]


def _looked_up(
    source: Source, dataset: RawDataset, describers: Sequence[Describer], alone: bool
) -> list[tuple[Describer, Source, RawDataset]]:
    """Those of the variables that an open source has, each with the source that shows it."""
    found = []
    for own in describers:
        path, beside = getattr(own.settings, "path", None), _read_beside(own)
        shown = look_up(source, dataset, own.name, path, beside, alone, len(describers) == 1)
        if shown and isinstance(source, Raster) and (lack := set(beside) - set(dataset.variables)):
            fault = f"has no band {min(lack)!r}, and no file of that layer beside it"
            raise BadFile(fault, "add that file, or spell the layer as the files' names do")
        found += [(own, *shown)] if shown else []
    return found


def present(sources: Sequence[Source], describers: Sequence[Describer]) -> set[str]:
    """Which of these variables any source has."""
    sources = as_rasters(sources, [describer.name for describer in describers])

    def names(source: Source, dataset: RawDataset) -> set[str]:
        return {own.name for own, *_ in _looked_up(source, dataset, describers, len(sources) == 1)}

    found: set[str] = set()
    # Each variable tends to have a folder, so a spread of the files usually shows them all.
    for source in (*sources[:: len(sources) // _PROBES + 1], *sources):
        found.update(*_visit([source], names)[0])
        if len(found) == len(describers):
            break
    return found


def scan(
    sources: Sequence[Source],
    describers: Sequence[Describer],
    skip: bool,
    helpers: Collection[str] = (),
    others: Collection[str] = (),
    is_unchanged: Callable[[Source], bool] = lambda source: False,
) -> list[list[Part]]:
    """Each describer's parts. A source may lack them all if it has one of `others`.

    Unchanged sources are not opened. If there are any, a variable may be left without parts.
    """
    wanted = [describer.name for describer in describers]
    asked = {own.name: getattr(own.settings, "path", None) or own.name for own in describers}
    sources = _ready(sources, describers, helpers, others)
    alone = sum(str(source) not in helpers for source in sources) <= 1
    available: set[str] = set()
    seen: set[str] = set()

    def describe(source: Source, dataset: RawDataset) -> list[Part]:
        here = _looked_up(source, dataset, describers, alone)
        seen.update(describer.name for describer, *_ in here)
        if len(seen) < len(wanted):
            available.update(choices(source, dataset, alone))
        excused = str(source) in helpers or (isinstance(source, Raster) and source.among_layers)
        if not (here or excused or any(look_up(source, dataset, n) for n in others)):
            raise BadFile(f"has no variable {' or '.join(map(repr, asked.values()))}")
        return [describer(shown, contents) for describer, shown, contents in here]

    to_open = [source for source in sources if not is_unchanged(source)]
    found, faults = _visit(to_open, describe)
    parts = [[p for group in found for p in group if p.derivation.name == name] for name in wanted]
    for name, own in zip(wanted, parts, strict=True) if len(to_open) == len(sources) else ():
        if name not in seen and (available or not faults):
            name = asked[name]
            close = difflib.get_close_matches(name.lower(), {n.lower(): n for n in available}, 1)
            guess = next((f"did you mean {n!r}? " for n in available if [n.lower()] == close), "")
            raise InputError(
                f"no variable {name[:100]!r} in {_name(sources)}; {guess}"
                f"choose from: {_listing(sorted(available)) or 'none'}"
            )
        if not own:
            report(faults, skip=False, others=False)
    report(faults, skip)
    return parts


def report(faults: Sequence[Fault], skip: bool, others: bool = True) -> None:
    """Refuse bad sources, or name each as left out. `others`: whether any would remain."""
    if skip:
        for source, fault in faults:
            logger.warning("Skipping %s, which %s", source, fault)
    elif faults:
        source, fault = faults[0]
        more = f" ({len(faults) - 1} more cannot be used either)" if len(faults) > 1 else ""
        remedy = fault.remedy or (
            "replace it" if isinstance(source, FileSource) else "correct that"
        )
        others &= not isinstance(fault, NeedsMerging)
        if others and " with: " in remedy:  # Nothing may follow a command that is to be copied.
            remedy = f"leave such files out with --skip-bad-files, or {remedy}"
        elif others:
            remedy += ", or leave such files out with --skip-bad-files"
        raise InputError(f"{source} {fault}{more}; {remedy}")


def _visit(
    sources: Sequence[Source], look: Callable[[Source, RawDataset], Result]
) -> tuple[list[Result], list[Fault]]:
    def look_once(source: Source) -> Result | BadFile | None:
        try:
            with source.open() as dataset:
                if source.found and "xdineof_version" in dataset.attrs:
                    return None
                return look(source, dataset)
        except BadFile as fault:
            # A fresh one, since the traceback would keep the file's contents alive.
            is_sound = isinstance(fault, NeedsMerging)
            return NeedsMerging(str(fault)) if is_sound else BadFile(str(fault), fault.remedy)

    def attempt(source: Source) -> Result | BadFile | None:
        # One lost request among thousands of files should not cost the whole scan.
        return retrying(look_once, source)

    if len(sources) > 1 and any(
        isinstance(s, FileSource) and not s.location.is_local for s in sources
    ):
        pool = ThreadPoolExecutor(_REMOTE_THREADS)
        try:
            results = list(pool.map(attempt, sources))
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        results = [attempt(source) for source in sources]
    faults = [(s, r) for s, r in zip(sources, results, strict=True) if isinstance(r, BadFile)]
    return [r for r in results if r is not None and not isinstance(r, BadFile)], faults


def _name(sources: Sequence[Source]) -> str:
    return str(sources[0]) + (f" and {len(sources) - 1} more" if len(sources) > 1 else "")


def _listing(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
