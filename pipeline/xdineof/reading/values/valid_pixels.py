"""The attribute in which ESA's SNAP says which pixels of a variable are valid, as a rule."""

import logging
import re
from collections.abc import Callable
from functools import cache

from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawVariable
from xdineof.reading.values.conditions import Condition
from xdineof.reading.values.rules import parse_rules

logger = logging.getLogger(__name__)
ATTRIBUTE = "valid_pixel_expression"
_SPELLINGS = (
    (r"(!|\bnot\b) *nan\(\s*(\w+)\s*\)", r"\2 > -1e38"),
    (r"\b([A-Za-z_]\w*)\.([A-Za-z_]\w*)", r"\1 is \2"),
    (r"!(?!=)", " not "),
    (r"&&", " and "),
    (r"\|\|", " or "),
)


def declared_conditions(
    variable: RawVariable, find: Callable[[str], RawVariable]
) -> list[Condition]:
    """Return the variable's own condition, if it has one that `--keep-where` could express."""
    if not (given := str(variable.attrs.get(ATTRIBUTE, "")).strip()):
        return []
    text = given[:2000]
    for theirs, ours in _SPELLINGS:
        text = re.sub(theirs, ours, text)
    try:
        return [Condition.of(rule, find) for rule in parse_rules([text])]
    except (InputError, BadFile):
        _warn(variable.name, given[:200])
        return []


@cache
def _warn(name: str, expression: str) -> None:
    """Once, although every file shows it."""
    logger.warning(
        "The %s of %s cannot be applied (%s), so its invalid pixels count as observations; leave "
        "them out with --keep-where or --missing-value",
        *(ATTRIBUTE, name, expression),
    )
