"""Reading more input for a store as its earlier input was read.

Rules 1 dated a name by its first date or the middle of two, took errors in any units as they
were, took any axes named lat and lon for degrees, and accepted constants that a quantity cannot
take. A store that was made so goes on so: otherwise it would get its images again at other dates,
mix errors of two sizes, or stop updating. Rules 2 ignored SNAP's valid_pixel_expression, and filled
classes as numbers.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

ATTRIBUTE = "reading_rules"
RULES = 3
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
