"""Fill the gaps in gridded image series, and say how far to trust each value.

The names in `__all__` are the public interface. Everything else is internal.
"""

from typing import TYPE_CHECKING, Any

from xdineof.errors import InputError
from xdineof.settings import Settings, Variable
from xdineof.version import __version__

if TYPE_CHECKING:
    from xdineof.api import (
        average,
        compare,
        ensemble,
        fill,
        merge,
        plan,
        plot,
        refit,
        report,
        run,
        update,
        validate,
    )

__all__ = [
    "InputError",
    "Settings",
    "Variable",
    "__version__",
    "average",
    "compare",
    "ensemble",
    "fill",
    "merge",
    "plan",
    "plot",
    "refit",
    "report",
    "run",
    "update",
    "validate",
]


def __getattr__(name: str) -> Any:
    # The numerical stack takes a second to import, which `xdineof --help` should not pay.
    if name in __all__:
        from xdineof import api

        return getattr(api, name)
    raise AttributeError(f"module 'xdineof' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
