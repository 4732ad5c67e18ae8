"""What a merge is asked for: its sources by name, however they were given, and its settings."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from xdineof.commands.inputs import Xarray, as_inputs
from xdineof.conventions.references import split, with_slashes
from xdineof.errors import InputError
from xdineof.merging.sources import naming
from xdineof.settings import suggestion
from xdineof.settings.merging import MOST_SOURCES, MergeSource, Merging

_NAMED = re.compile(r"([\w.+-]{1,100})=(.+)", re.DOTALL)
_DATES = re.compile(r"\d{4}[\d_T-]*")


@dataclass(frozen=True, eq=False)
class MergeRequest:
    sources: Sequence[MergeSource]
    settings: Merging
    data: Mapping[str, Sequence[Xarray]] = field(default_factory=dict)
    """By name, the sources that came as xarray data."""

    def __post_init__(self) -> None:
        names, reference = self.names, self.settings.reference
        if not 0 < len(names) <= MOST_SOURCES:
            raise InputError(
                f"a merge takes 1 to {MOST_SOURCES} sources, not {len(names)}; give the files of "
                "one sensor as one folder or quoted glob, or under one NAME="
            )
        if len(set(names)) < len(names):
            raise InputError("two sources have the same name; rename one")
        if reference is not None and reference not in names:
            hint = suggestion(reference, names) or f"; choose from {', '.join(names)}"
            raise InputError(f"the reference {reference[:100]!r} is not a source{hint}")

    @property
    def names(self) -> list[str]:
        return [source.name for source in self.sources]

    @property
    def reference(self) -> int:
        return self.names.index(self.settings.reference or self.names[0])

    @classmethod
    def of(cls, sources: Any, options: Mapping[str, Any]) -> Self:
        """`sources` is one input, or a mapping of names to inputs or to settings with `inputs`."""
        if not isinstance(sources, Mapping) or isinstance(sources, Xarray):
            given = _datasets(sources) or as_inputs(sources)
            is_named = len(given) and isinstance(given[0], str)
            sources = {_name(str(given[0])) if is_named else "data": given}
        parsed, data = [], {}
        for name, source in sources.items():
            has_settings = isinstance(source, Mapping) and not isinstance(source, Xarray)
            values = {**source, "name": name} if has_settings else {"inputs": source, "name": name}
            with naming(name):
                inputs = values.pop("inputs", ())
                data[name] = _datasets(inputs)
                paths: Any = () if data[name] else as_inputs(inputs)
                parsed.append(with_inputs(values, paths))
        return cls(parsed, Merging.parse(options), data)


def _datasets(inputs: Any) -> list[Xarray]:
    """Return xarray data as a list, and nothing for paths."""
    several = inputs if isinstance(inputs, list | tuple) else [inputs]
    return list(several) if all(isinstance(each, Xarray) for each in several) else []


def with_inputs(values: Mapping[str, Any], inputs: Sequence[str]) -> MergeSource:
    """Return the settings of a source whose inputs may end in #VAR."""
    parts = [(text, None) if os.path.exists(text) else split(text) for text in inputs]
    variables = {name for _, name in parts if name} | {values.get("var")} - {None}
    if len(variables) > 1:
        raise InputError(f"it has one variable, not {len(variables)}; make each a source")
    named = {"var": variables.pop()} if variables else {}
    return MergeSource.parse({**values, **named, "inputs": [path for path, _ in parts]})


def _name(text: str) -> str:
    """Name an input by its file or folder, without the dates that tell its files apart."""
    path, variable = split(with_slashes(text))
    *folders, last = [part for part in path.partition("?")[0].split("/") if part] or [path]
    stem = re.sub(r"(\.(nc[34]?|zarr|csv|txt|tiff?|gz|bz2))+$", "", last, flags=re.IGNORECASE)
    for part in (stem, *reversed(folders)):
        if name := re.sub(r"[*?\[\]]", "", _DATES.sub("", part)).strip("._- "):
            return name[:100]
    return variable or "data"


def from_arguments(inputs: Sequence[str], per_source: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Turn [NAME=]INPUT[#VAR] and NAME.KEY=VALUE into the sources of `MergeRequest.of`.

    Inputs without a name are one source if they differ only in dates, as a shell's glob gives them.
    """
    sources: dict[str, dict[str, Any]] = {}
    unnamed: dict[str, str] = {}
    for text in inputs:
        if (match := _NAMED.fullmatch(text)) and not os.path.exists(split(text)[0]):
            name, text = match.groups()
        elif not (name := unnamed.get(form := _DATES.sub("", text), "")):
            name = first = _name(text)
            name = unnamed[form] = f"{first}-{len(sources) + 1}" if first in sources else first
        sources.setdefault(name, {"inputs": []})["inputs"].append(text)
    for text in per_source:
        target, equals, value = text.partition("=")
        name, _, key = target.rpartition(".")
        if not equals or name not in sources or key in ("name", "inputs"):
            raise InputError(
                f"--set {text[:100]!r} is not NAME.KEY=VALUE for a source among "
                + ", ".join(sources)
            )
        if (key := key.replace("-", "_")) in ("keep_where", "missing_value"):
            sources[name].setdefault(key, []).append(value)
        else:
            sources[name][key] = value.replace(",", " ").split() if key == "position" else value
    return sources
