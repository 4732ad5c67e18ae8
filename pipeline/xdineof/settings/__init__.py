"""The one settings model behind the command line, recipes and Python."""

from xdineof.settings.kinds import (
    ARRAY,
    Date,
    Duration,
    GivenArray,
    Place,
    TextOrArray,
    duration_in_days,
    text_or_array,
)
from xdineof.settings.models import (
    INHERITED,
    MAX_DRIFT,
    MAX_MODES,
    Execution,
    Limits,
    Method,
    Reading,
    Settings,
    Variable,
)
from xdineof.settings.strict import StrictModel, explain, suggestion

__all__ = [
    "ARRAY",
    "INHERITED",
    "MAX_DRIFT",
    "MAX_MODES",
    "Date",
    "Duration",
    "Execution",
    "GivenArray",
    "Limits",
    "Method",
    "Place",
    "Reading",
    "Settings",
    "StrictModel",
    "TextOrArray",
    "Variable",
    "duration_in_days",
    "explain",
    "suggestion",
    "text_or_array",
]
