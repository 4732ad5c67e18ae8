"""`auto` with other lists of components."""

from dataclasses import replace
from unittest import mock

from xdineof.methods import METHODS
from xdineof.methods.auto import AUTO
from xdineof.output import stored_model
from xdineof.output.result import Result
from xdineof.storage.locations import Location


def auto_with(**lists):
    """Return a context in which `auto` has these lists in place of its own."""
    return mock.patch.dict(METHODS, auto=replace(AUTO, **lists))


def auto_without(name):
    keys = "preparation", "corrections", "backgrounds", "residuals", "voids"
    assert name in [component.name for component in AUTO.components]
    return auto_with(**{key: [c for c in getattr(AUTO, key) if c.name != name] for key in keys})


def model_of(store):
    return stored_model.read(Result.open(Location.parse(store)), load=True)
