"""The further coordinates along time, such as each image's orbit or platform."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xdineof.conventions.calendars import DAY, GREGORIAN
from xdineof.reading.formats.raw import RawVariable
from xdineof.reading.time.dating import axis_times
from xdineof.reading.values.decoding import decoded, descriptive

Labels = Mapping[str, xr.Variable]
"""Each has a number, a text or a datetime64 for every image, along the dimension `IMAGE`."""
Piece = tuple[Labels, np.ndarray, np.ndarray]
"""Some labels, the images to take of them, and the places to put those at."""

IMAGE = "image"
_MISSING: dict[str, Any] = {"O": "", "M": np.datetime64("NaT", "s"), "f": np.nan}


def read_labels(coordinates: Iterable[RawVariable]) -> Labels:
    """Durations, other objects and dates in a model's calendar are left out."""
    labels = {}
    for coordinate in coordinates:
        values, attrs = decoded(coordinate), descriptive(coordinate.attrs)
        if coordinate.numeric and " since " in coordinate.text("units"):
            values = _as_dates(coordinate)
            attrs = {key: attrs[key] for key in attrs if key not in ("units", "calendar")}
        # Only the time axis itself may be marked as one.
        attrs.pop("axis", None)
        if values.dtype.kind in "fiubUM":
            labels[coordinate.name] = label(values, attrs)
    return labels


def _as_dates(coordinate: RawVariable) -> np.ndarray:
    try:
        times = axis_times(coordinate)
    except (ValueError, OverflowError):
        times = None
    if not times or times.days is None or times.calendar != GREGORIAN:
        return np.array([None])
    return np.rint(times.days * DAY).astype("datetime64[ms]")


def label(values: np.ndarray, attrs: Mapping[Any, Any]) -> xr.Variable:
    """Texts become objects, so that no length cuts later ones short."""
    is_text = values.dtype.kind in "UTO"
    values = np.array(values.tolist(), object) if is_text else values
    return xr.Variable(
        IMAGE, values.astype("datetime64[ms]") if values.dtype.kind == "M" else values, dict(attrs)
    )


def gathered(count: int, pieces: Sequence[Piece]) -> Labels:
    """Return the labels of so many images. Of several pieces, the last with a value counts.

    An image without a value gets NaN, NaT or an empty text. The first piece gives the attributes.
    """
    whole_labels = {}
    for name in dict.fromkeys(name for labels, *_ in pieces for name in labels):
        having = [
            (piece_label[name], images, places)
            for piece_label, images, places in pieces
            if name in piece_label
        ]
        first = having[0][0]
        having = [each for each in having if _meaning(each[0]) == _meaning(first)]
        dtype = np.result_type(*{piece_label.dtype for piece_label, *_ in having})
        is_complete = len(np.unique(np.concatenate([at for *_, at in having]))) == count
        dtype = dtype if is_complete or dtype.kind in _MISSING else np.dtype(float)
        values = np.full(count, _MISSING.get(dtype.kind, 0), dtype)
        for piece_label, images, places in having:
            taken = piece_label.values[images]
            is_known = (taken == taken) & (taken != "" if dtype.kind == "O" else True)
            values[places[is_known]] = taken[is_known]
        whole_labels[name] = label(values, first.attrs)
    return whole_labels


def _meaning(variable: xr.Variable) -> tuple[str, str]:
    kind = variable.dtype.kind
    return "number" if kind in "fiub" else kind, str(variable.attrs.get("units", "")) * (
        kind != "M"
    )


def piece(labels: Labels, images: np.ndarray) -> Piece:
    """`images` has an entry for every place. A negative one stands for none."""
    return labels, images[images >= 0], np.flatnonzero(images >= 0)
