from typing import Annotated, Any

from cyclopts import Parameter

import xdineof
from xdineof.cli import console
from xdineof.cli.options import given, with_flags
from xdineof.settings import Execution


@with_flags(("workers", "scheduler", "memory_limit", "storage_options", "quiet"))
def report(
    store: Annotated[str, Parameter(name="OUTPUT")],
    /,
    *,
    page: Annotated[str | None, Parameter(name=["--output", "-o"])] = None,
    var: list[str] | None = None,
    overwrite: bool = False,
    **flags: Any,
) -> None:
    """Show a result as one self-contained HTML page.

    Parameters
    ----------
    store
        The Zarr store that fill or update wrote.
    page
        The page to write. Default: beside the store, with its name and .html.
    var
        A variable to show. May be repeated. Default: all, up to eight.
    overwrite
        Replace a page that is not an earlier report.
    """
    options = given(flags)
    quiet = Execution.parse(options).quiet
    console.start(quiet)
    written = xdineof.report(store, output=page, var=var or (), overwrite=overwrite, **options)
    if not quiet:
        print(f"Report: {written}")
