"""Reading more input for a store as its earlier input was read.

A store goes on under the rules that it was made with. Otherwise it would get its images again at
other dates, have a step in its values, or stop updating.

Rules 1 date a name by its first date or the middle of two, take errors in any units as they are,
take any axes named lat and lon for degrees, and accept constants that a quantity cannot take.
Rules 2 ignore SNAP's valid_pixel_expression, and fill classes as numbers. Rules 3 ignore what only
other tools than CF declare of gaps, places and times, fill directions as numbers, join no scenes,
and weigh all variables by the one error variable that is named.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

ATTRIBUTE = "reading_rules"
RULES = 4
REMEDY = "fill the input anew, with --overwrite, to have it read properly"


class Continuation(NamedTuple):
    rules: int
    updating: bool


# Only the command knows the store, and only the last steps of reading need to.
_continued: ContextVar[Continuation | None] = ContextVar("continued", default=None)


@contextmanager
def continuing(store_attrs: Mapping[str, Any], updating: bool = False) -> Iterator[None]:
    """Whatever is read and written in here belongs to the store with these attributes."""
    token = _continued.set(Continuation(int(store_attrs.get(ATTRIBUTE, 1)), updating))
    try:
        yield
    finally:
        _continued.reset(token)


def continued() -> Continuation | None:
    return _continued.get()


def rules() -> int:
    return store.rules if (store := continued()) else RULES


def is_updating() -> bool:
    return bool((store := continued()) and store.updating)
