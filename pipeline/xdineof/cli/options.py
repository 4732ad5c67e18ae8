"""The settings model as command-line flags."""

import inspect
import json
from collections.abc import Callable, Container, Iterable
from functools import reduce
from operator import or_
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from cyclopts import Group, Parameter

from xdineof.errors import InputError
from xdineof.settings import Execution, Reading, Settings

Output = Annotated[str, Parameter(name=["--output", "-o"], help="The result: a path or URL.")]
Inputs = Annotated[str, Parameter(name="INPUT", help="Files, folders, globs, Zarr stores or URLs.")]
GROUPS = {
    "Most runs need only these": (
        "var",
        "log",
        "mask",
        "bbox",
        "start",
        "end",
        "method",
        "overwrite",
    ),
    "Input": Reading.model_fields,
    "Running": Execution.model_fields,
    "Method and output": Settings.model_fields,
}
HELP_GROUPS = [Group(title, sort_key=rank) for rank, title in enumerate(GROUPS)]


def _bare(kind: Any) -> Any:
    """A type without its validators. `Settings` applies them, with plain messages."""
    if get_origin(kind) is Annotated:
        return _bare(get_args(kind)[0])
    if get_origin(kind) in (Union, UnionType):
        return reduce(or_, map(_bare, get_args(kind)))
    if get_origin(kind) is tuple:
        return tuple[*map(_bare, get_args(kind))]  # type: ignore[misc]
    return kind


def _flag(name: str, show: bool, defaults: bool) -> inspect.Parameter:
    field = Settings.model_fields[name]
    kind = _bare(field.annotation)
    default = field.default
    if name == "storage_options":
        kind, default = str | None, None
    elif get_origin(kind) is tuple:
        kind, default = list[get_args(kind)[0]] | None, None  # type: ignore[misc]
    group = next(group for group in HELP_GROUPS if name in GROUPS[group.name])
    shown = isinstance(default, int | float | str) and default is not False
    text = field.description or ""
    if not defaults and name not in Execution.model_fields:
        text, shown = text.partition(" Default:")[0], False
    about = Parameter(help=text, group=group, show_default=shown, show=show)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, about]
    )


def with_flags(
    names: Iterable[str], hidden: Container[str] = (), defaults: bool = True
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Show a command's `**flags` as these fields of `Settings`. It gets those that were given.

    The help leaves out those that are `hidden`, and without `defaults` the settings' defaults.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        parameters = [
            *own,
            *(_flag(name, name not in hidden, defaults) for name in names if name != "variables"),
        ]
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in parameters}
        return command

    return decorate


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags as values for `Settings`."""
    if (text := flags.get("storage_options")) is None:
        return flags
    try:
        return flags | {"storage_options": json.loads(text)}
    except ValueError:
        raise InputError('--storage-options must be JSON, such as {"anon": true}') from None
