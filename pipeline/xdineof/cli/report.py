from typing import Annotated, Any

from cyclopts import Parameter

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
    settings = Execution.parse(given(flags))
    stages = console.start(settings.quiet)
    from xdineof.commands.report.writing import write_report

    with stages.stage("report"):
        written = write_report(store, page, var or [], overwrite, settings)
    if not settings.quiet:
        print(f"Report: {written}")
