"""Nested dataclasses, lists and arrays as JSON plus named arrays.

Checkpoints and stored models are read back from shared storage, so nothing is pickled.
"""

import io
import json
import math
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np


def flatten(tree: Any, put: Callable[[str, Any], Any], path: str = "") -> Any:
    """JSON data for `tree`. Each array is replaced by what `put` answers to it and its path."""
    if hasattr(tree, "shape") and not isinstance(tree, np.generic):
        return {"$array": put(path.lstrip("_") or "value", tree)}
    if is_dataclass(tree):
        tree = {field.name: getattr(tree, field.name) for field in fields(tree)}
    if isinstance(tree, dict):
        return {key: flatten(value, put, f"{path}_{key}") for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [flatten(value, put, f"{path}_{index}") for index, value in enumerate(tree)]
    if isinstance(tree, np.generic):
        tree = tree.item()
    if isinstance(tree, float) and not math.isfinite(tree):
        return {"$float": str(tree)}
    return tree


def restore(data: Any, get: Callable[[Any], Any], kind: Any = Any) -> Any:
    """The inverse of `flatten`. Dataclasses are rebuilt as the annotation `kind` names them."""
    if get_origin(kind) is UnionType:
        kind = get_args(kind)[0]
    if isinstance(data, list):
        inner = get_args(kind)[0] if get_origin(kind) is list else Any
        return [restore(value, get, inner) for value in data]
    if not isinstance(data, dict):
        return data
    if "$array" in data:
        return get(data["$array"])
    if "$float" in data:
        return float(data["$float"])
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{key: restore(value, get, hints[key]) for key, value in data.items()})
    return {key: restore(value, get) for key, value in data.items()}


def to_bytes(tree: Any) -> bytes:
    """A line of JSON, and then the cells of the arrays."""
    if tree is None:  # As from every call of a pass that only writes.
        return b"null\n"
    cells = io.BytesIO()

    def put(_: str, array: np.ndarray) -> list[Any]:
        if array.dtype.hasobject:
            raise TypeError("an array of objects cannot be saved")
        # The order is kept, since it decides how later products are rounded.
        start, is_turned = cells.tell(), np.isfortran(array)
        cells.write(array.tobytes("A"))
        return [array.dtype.str, array.shape, start, is_turned]

    return json.dumps(flatten(tree, put)).encode() + b"\n" + cells.getvalue()


def from_bytes(data: bytes, kind: Any = Any) -> Any:
    outline, _, cells = data.partition(b"\n")

    def get(place: list[Any]) -> np.ndarray:
        dtype, shape, start, is_turned = place
        values = np.frombuffer(cells, dtype, math.prod(shape), start).copy()
        return values.reshape(shape, order="F" if is_turned else "C")

    return restore(json.loads(outline), get, kind)
