"""Which stored images a `start` and an `end` leave in the store."""

import numpy as np

from xdineof.reading import TimeAxis
from xdineof.settings import Reading


def in_period(time: TimeAxis, options: Reading, before: Reading | None = None) -> np.ndarray:
    """`before` are the store's own settings.

    An update may have added images past their end, and only a new end asks for those to go.
    """
    end = None if before and options.end == before.end else options.end
    first = time.day_of(options.start) if options.start else -np.inf
    last = time.day_of(end, end=True) if end else np.inf
    return (time.days >= first) & (time.days <= last)
