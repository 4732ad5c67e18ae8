"""Making gaps of the observations that an analysis must not see."""

import numpy as np

NAN_BITS = np.float32(np.nan).view(np.int32)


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


def masked(values: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Return the values with NaN where `hidden` is true. They may be a read-only view."""
    # Here and in `patched`, np.where would branch on each cell, which ragged masks make slow.
    if values.dtype != np.float32 or hidden.dtype != bool:
        return np.where(hidden, np.float32(np.nan), values)
    bits = np.multiply(hidden, NAN_BITS, dtype=np.int32)
    bits |= values.view(np.int32)
    return bits.view(np.float32)


def patched(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the values with their gaps taken from the `others`."""
    if not values.dtype == others.dtype == np.float32:
        return np.where(np.isnan(values), others, values)
    bits = values.view(np.int32) ^ others.view(np.int32)
    bits *= np.isnan(values)
    bits ^= values.view(np.int32)
    return bits.view(np.float32)


def restricted(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the values with the gaps of `observed`."""
    return values + 0 * observed
