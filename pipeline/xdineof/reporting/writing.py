"""Check where a report may go, and write it there."""

import logging
from collections.abc import Sequence

from xdineof.errors import InputError
from xdineof.reporting import page
from xdineof.settings import Execution
from xdineof.storage import guard
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying
from xdineof.store.result import Result

logger = logging.getLogger(__name__)

MOST_VARIABLES = 8


def write_report(
    store: str, output: str | None, names: Sequence[str], overwrite: bool, settings: Execution
) -> Location:
    source = Location.parse(store, settings.storage_options)
    with guard.explained(source):
        if source.kind() == "file":
            raise InputError(
                f"{source} is a file, and a report needs the observations that only a Zarr store "
                "keeps; fill with -o NAME.zarr"
            )
    result = Result.open(source)
    chosen = _chosen(result, names)
    target = source.parent / f"{source.name.removesuffix('.zarr')}.html"
    if output is not None:
        target = Location.parse(output, settings.storage_options)
    with guard.explained(target):
        _require_free(target, result, overwrite)
    text = page.render(result, chosen, settings)
    with guard.explained(target):
        target.write_bytes(text.encode(errors="replace"))
    return target


def _chosen(result: Result, names: Sequence[str]) -> list[str]:
    for name in names:
        if name not in result.names:
            raise InputError(
                f"{result.location} has no variable {name!r}; choose from {', '.join(result.names)}"
            )
    chosen = list(dict.fromkeys(names)) or result.names
    if len(chosen) > MOST_VARIABLES:
        if names:
            raise InputError(f"a report shows at most {MOST_VARIABLES} variables; name fewer")
        logger.warning("Showing the first %d variables; --var chooses others", MOST_VARIABLES)
    return chosen[:MOST_VARIABLES]


def _require_free(target: Location, result: Result, overwrite: bool) -> None:
    guard.require_writable_kind(target)
    if not target.name.lower().endswith((".html", ".htm")) or target.kind() == "directory":
        raise InputError(f"{target} is no name for a page; give -o a file that ends in .html")
    guard.require_no_input_in([guard.resolved(target)], result.parsed("inputs"))
    folder = guard.resolved(target).parent
    inside = guard.contains(guard.resolved(result.location), folder)
    while not inside and folder.is_local and folder != folder.parent:
        inside = any((folder / name).exists() for name in (guard.METADATA, ".zgroup"))
        folder = folder.parent
    if inside:
        raise InputError(f"{target} lies inside a Zarr store; give -o a place outside it")
    if target.exists() and not overwrite:
        start = retrying(target.fs.cat_file, target.path, start=0, end=512)
        if page.SIGNATURE.encode() not in start:
            raise InputError(
                f"{target} exists and is not an xdineof report; pass --overwrite to replace it, "
                "or give another -o"
            )
