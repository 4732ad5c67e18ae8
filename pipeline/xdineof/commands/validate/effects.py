"""Telling the user of the options that did nothing for a reference."""

import logging
from collections.abc import Collection

from xdineof.commands.validate.request import Request
from xdineof.output.filled import Filled

logger = logging.getLogger(__name__)


def report_unused(request: Request, used: Collection[str], run: Filled, scattered: bool) -> None:
    """`used` are the options that the reader of the reference had a use for."""
    reasons = {
        "level": "the reference has no depths",
        "position": "the reference has positions of its own",
        "date_order": "the reference has no dates like 01/02/03",
        "missing_value": "no value of the reference that is not a gap already equals it",
        "storage_options": "all files are local",
    }
    if not run.units:
        reasons["units"] = "the result has no units to convert to"
    if not scattered:
        reasons |= dict.fromkeys(("max_distance_km", "base_error"), "the reference is a grid")
    elif run.grid.latitude is None:
        reasons["max_distance_km"] = "the result has no latitudes and longitudes"
    for key, reason in reasons.items():
        if key not in used and getattr(request, key) != Request.model_fields[key].default:
            logger.warning("--%s has no effect: %s", key.replace("_", "-"), reason)
