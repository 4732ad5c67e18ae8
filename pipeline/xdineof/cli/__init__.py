"""The command line. Commands import the numerical stack only once they run."""

import sys
import traceback
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from xdineof.cli import (
    average,
    classic,
    compare,
    console,
    demo,
    ensemble,
    fill,
    merge,
    plan,
    process,
    refit,
    report,
    run,
    update,
    validate,
)
from xdineof.errors import InputError, RunError
from xdineof.version import __version__

app = App(
    name="xdineof",
    help="Fill the gaps in satellite image series, and say how far to trust each value.",
    version=__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
_MAKING = demo, merge, fill, update, refit, run, plan
for module in (*_MAKING, compare, average, ensemble, validate, report, classic):
    app.command(getattr(module, module.__name__.rpartition(".")[2]))


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 when done, 2 for bad input or settings, and 1 for anything else."""
    if arguments is None:
        process.tune()
    try:
        app(arguments, exit_on_error=False, print_error=False)
    except (InputError, CycloptsError) as error:
        return _fail(f"xdineof: {error}", 2)
    except RunError as error:
        return _fail(f"xdineof: {error}", 1)
    except KeyboardInterrupt:
        return _fail("xdineof: interrupted; repeat the command to resume", 130)
    except Exception:
        return _fail(traceback.format_exc(), 1)
    finally:
        console.stop()
    return 0


def _fail(message: str, status: int) -> int:
    from xdineof.storage.locations import redact

    print(redact(message), file=sys.stderr)
    return status
