"""A fitted model as a store keeps it: JSON data and arrays, under the names of its fields."""

from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from xdineof.errors import InputError
from xdineof.methods import method_of
from xdineof.methods.model import Model
from xdineof.output.migration import migrated
from xdineof.output.result import Result


def decode(data: Any, kind: Any, states: Mapping[str, type]) -> Any:
    """Rebuild the dataclasses that `kind` names. Raises `KeyError` for an unknown or lacking name.

    A model's dictionaries hold the states of components, whose classes are given by `states`.
    """
    if data is None:
        return None
    if get_origin(kind) is UnionType:
        kind = get_args(kind)[0]
    if get_origin(kind) is dict:
        return {name: decode(state, states[name], states) for name, state in data.items()}
    if get_origin(kind) is list:
        return [decode(item, get_args(kind)[0], states) for item in data]
    if not (isinstance(kind, type) and is_dataclass(kind)):
        return data
    hints = get_type_hints(kind)
    values = {name: decode(item, hints[name], states) for name, item in data.items()}
    for field in fields(kind):
        if field.name not in values and field.default is field.default_factory is MISSING:
            raise KeyError(field.name)
    return kind(**values)


def read(result: Result, load: bool = False) -> Model:
    """Read the model of a store. Its maps stay there for tasks to read, unless told to `load`."""
    states = {each.name: each.stores for each in method_of(result.settings).components}
    try:
        stored = migrated(result.model(load), result.attrs["format_version"])
        model: Model = decode(stored, Model, states)
    except KeyError as error:
        raise InputError(
            f"the model in {result.location} is damaged or from a later version (at {error}); "
            "upgrade xdineof, or make a new model with `xdineof refit`"
        ) from None
    return model


def in_memory(part: Any) -> Any:
    """Return a copy of a model, or of a part of one, whose maps are NumPy arrays."""
    if getattr(part, "ndim", 0) == 3:
        return np.asarray(part[...])
    if is_dataclass(part) and not isinstance(part, type):
        return replace(part, **{f.name: in_memory(getattr(part, f.name)) for f in fields(part)})
    if isinstance(part, dict):
        return {key: in_memory(item) for key, item in part.items()}
    if type(part) in (list, tuple):
        return type(part)(map(in_memory, part))
    return part
