"""Looking through the sources for the variables to fill."""

import difflib
import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawDataset
from xdineof.reading.formats.sources import FileSource, Source
from xdineof.reading.parts import Describer, Part
from xdineof.reading.values.variables import candidates, gridded
from xdineof.storage.retry import retrying

logger = logging.getLogger(__name__)
Result = TypeVar("Result")
Fault = tuple[Source, BadFile]
_SAMPLED_SOURCES = 9
_REMOTE_THREADS = 8


def choose_variable(sources: Sequence[Source], helpers: Collection[str]) -> str:
    """The only candidate, going by a sample of the sources. `helpers` are masks and the like."""
    sources = [source for source in sources if str(source) not in helpers] or sources
    step = -(-len(sources) // _SAMPLED_SOURCES)
    for sample in (sources[::step], sources):
        found, faults = _visit(sample, lambda _, dataset: tuple(sorted(candidates(dataset))))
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
    names = sorted({name for names in found for name in names})
    raise InputError(
        f"several variables could be filled in {_name(sources)}: {_listing(names)}; "
        "choose with --var NAME"
    )


def scan(
    sources: Sequence[Source],
    describers: Sequence[Describer],
    skip: bool,
    helpers: Collection[str] = (),
    others: Collection[str] = (),
) -> list[list[Part]]:
    """Each describer's parts. A source may lack them all if it has one of `others`."""
    wanted = [describer.name for describer in describers]
    available: set[str] = set()
    present: set[str] = set()

    def describe(source: Source, dataset: RawDataset) -> list[Part]:
        here = [describer for describer in describers if describer.name in dataset.variables]
        present.update(describer.name for describer in here)
        if len(present) < len(wanted):
            available.update(variable.name for variable in gridded(dataset))
        if not here and str(source) not in helpers and not set(others) & set(dataset.variables):
            raise BadFile(f"has no variable {' or '.join(map(repr, wanted))}")
        return [describer(source, dataset) for describer in here]

    found, faults = _visit(sources, describe)
    parts = [[p for group in found for p in group if p.derivation.name == name] for name in wanted]
    for name, own in zip(wanted, parts, strict=True):
        if name not in present and (available or not faults):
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
        if others:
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
            return BadFile(str(fault), fault.remedy)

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
