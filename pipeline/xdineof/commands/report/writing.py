"""Check where a report may go, and write it there."""

import logging
from collections.abc import Sequence
from typing import IO, Annotated

from pydantic import BeforeValidator

from xdineof.commands.keywords import listed
from xdineof.commands.merge.store import MergedStore
from xdineof.commands.report import page
from xdineof.errors import InputError
from xdineof.output.canonical import Canonical
from xdineof.output.result import Result
from xdineof.settings import Execution, Place
from xdineof.storage import guard, side_outputs
from xdineof.storage.locations import Location

logger = logging.getLogger(__name__)

MOST_VARIABLES = 8


class Reporting(Execution):
    output: Place | None = None
    var: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    overwrite: bool = False


def write_report(store: str, settings: Reporting, beside: Location | None) -> Location:
    """By default the page lies `beside` that store, or else in the current folder."""
    source = Location.parse(store, settings.storage_options)
    with guard.explained(source):
        if source.kind() == "file":
            raise InputError(
                f"{source} is a file, and a report needs the observations that only a Zarr store "
                "keeps; fill with -o NAME.zarr"
            )
    merged = MergedStore.open(source)
    result = merged.result if merged else Result.open(source)
    chosen = [] if merged else _chosen(result, settings.var)
    beside = beside or Location.parse("xdineof-report")
    target = beside.parent / f"{beside.name.removesuffix('.zarr').removesuffix('.icechunk')}.html"
    if settings.output is not None:
        target = Location.parse(settings.output, settings.storage_options)
    if not target.name.lower().endswith((".html", ".htm")):
        raise InputError(f"{target} is no name for a page; give -o a file that ends in .html")
    foreign = side_outputs.unless(_is_report)
    inputs = [] if merged else result.parsed("inputs")
    side_outputs.require_free(target, inputs, foreign, settings.overwrite)
    text = page.render_merge(merged) if merged else page.render(result, chosen, settings)
    result.require_unchanged()
    with guard.explained(target):
        target.write_bytes(text.encode(errors="replace"))
    return target


def _chosen(result: Result, names: Sequence[str]) -> list[str]:
    for name in result.with_levels(names):
        if name not in result.names:
            raise InputError(
                f"{result.location} has no variable {name!r}; choose from {', '.join(result.names)}"
            )
    chosen = list(dict.fromkeys(result.with_levels(names))) or result.names
    if result.stacks:
        chosen = [own for own in chosen if not Canonical.of(result, own).is_empty_level()] or chosen
    if len(chosen) > MOST_VARIABLES:
        if len(set(names)) > MOST_VARIABLES:
            raise InputError(f"a report shows at most {MOST_VARIABLES} variables; name fewer")
        logger.warning("Showing the first %d variables; --var chooses others", MOST_VARIABLES)
    return chosen[:MOST_VARIABLES]


def _is_report(file: IO[bytes]) -> bool:
    return page.SIGNATURE.encode() in file.read(512)
