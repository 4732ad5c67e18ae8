"""Making gaps of the observations that an analysis must not see."""

import numpy as np


def blank(values: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Put NaN in a cube where `hidden` is true, in place.

    Setting a NaN's bits takes no branch, which makes it several times faster than `np.where`.
    """
    nan = np.array(np.nan, values.dtype).view(f"u{values.itemsize}")
    for image, at in zip(
        values.view(nan.dtype), np.broadcast_to(hidden, values.shape), strict=True
    ):
        if at.any():
            image |= at * nan
    return values


def without(values: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    return blank(values.copy(), hidden)


def positive(values: np.ndarray) -> np.ndarray:
    return without(values, values <= 0)


def usable(log: bool, values: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """The values within the domain and, under `log`, above zero."""
    return without(values, outside | (values <= 0) if log else outside)


def usable_errors(log: bool, errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The errors of the `usable` values, in log10 units under `log`."""
    errors = without(errors, np.isnan(values))
    return errors / (values * np.log(10)) if log else errors
