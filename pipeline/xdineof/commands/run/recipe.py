"""Recipes: a run's inputs, output, settings and refit policy as one TOML file."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from xdineof.commands.merge.request import MergeRequest, with_inputs
from xdineof.conventions.references import EOF_KEYWORDS, MAP_SETTINGS, split
from xdineof.errors import InputError
from xdineof.merging.sources import naming
from xdineof.settings import MAX_DRIFT, Settings, StrictModel
from xdineof.settings.merging import READING_RULES, SELECTION, MergeSource, Merging, as_degrees
from xdineof.storage.urls import URL

MAX_BYTES = 1_000_000
MAX_LINE_DOTS = 5000

_BACKSLASHES = "write paths with / or in 'single quotes'"
_TYPOGRAPHY = r"[\u00a0\u200b\u202f\u2018-\u201e]"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Refit(StrictModel):
    """When the model is fitted anew. Either condition is enough."""

    max_age_days: float | None = Field(None, ge=0, strict=True)
    """Refit once the fit is this old, if images have come since."""
    max_drift: float = Field(MAX_DRIFT, gt=0, strict=True)
    """Refit once new images are missed by this many times as much as in validation."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_settings(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            if key in _Document.model_fields:
                raise ValueError(f"{key!r} belongs at the top of the file, above every [table]")
        return values


class MergeTable(StrictModel):
    """How the sources are merged. The keys are those of `xdineof merge`."""

    output: str = ""
    """The merged store. Default: beside the recipe's output."""
    grid: float | str | None = None
    step: str = "1d"
    reference: str | None = None


class _Document(Settings):
    inputs: tuple[str, ...] = ()
    output: str = ""
    refit: Refit = Refit.parse({})
    sources: tuple[dict[str, Any], ...] = ()
    merge: MergeTable = MergeTable.parse({})

    @field_validator("inputs", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value


@dataclass(frozen=True)
class Recipe:
    """Its paths are absolute."""

    inputs: tuple[str, ...]
    output: str
    settings: Settings
    refit: Refit
    merge: MergeRequest | None = None
    """If set, this is merged first, into the only input."""

    def overridden(self, flags: Mapping[str, Any]) -> Self:
        values = self.settings.model_dump(exclude_unset=True)
        if "workers" in flags or "scheduler" in flags:
            values |= {"workers": None, "scheduler": None}
        return replace(self, settings=Settings.parse(values | dict(flags)))


def load(path: "str | os.PathLike[str]") -> Recipe:
    """Read and validate a recipe, opening nothing that it names."""
    try:
        return _recipe(_parsed(_text(path)), os.path.dirname(os.path.abspath(path)))
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def _text(path: "str | os.PathLike[str]") -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); give a local TOML file") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"a recipe has at most {MAX_BYTES:,} bytes; name inputs by folder or glob")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text; save the recipe as UTF-8") from None
    if "\0" in text:
        raise InputError("this is not UTF-8 text; save the recipe as UTF-8")
    return re.sub(r"\r+\n?", "\n", text)


def _parsed(text: str) -> dict[str, Any]:
    # The parser's time and memory grow with the square of the parts of a dotted key.
    if any(line.count(".") > MAX_LINE_DOTS for line in text.split("\n")):
        raise InputError(f"a line has over {MAX_LINE_DOTS} dots; spread lists over several lines")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply; flatten them") from None
    except ValueError as error:
        # The line itself is not quoted, since it may hold a credential.
        remedy = 'write lines such as method = "dineof"'
        if re.search("escape|hex value", str(error), re.IGNORECASE):
            remedy = _BACKSLASHES
        elif re.search(_TYPOGRAPHY, text):
            remedy += ", with plain spaces and quotes in place of typographic ones"
        raise InputError(f"not valid TOML: {str(error)[:200]}; {remedy}") from None


def _recipe(values: dict[str, Any], folder: str) -> Recipe:
    document = _Document.parse(values)
    if not document.output:
        raise InputError('no output is named; add a line such as output = "filled.zarr"')
    if document.sources and (document.inputs or document.variables or document.var):
        raise InputError("give either [[sources]], each with its own inputs and var, or inputs")
    if document.sources and document.model_fields_set & {"scale_factor", "add_offset"}:
        raise InputError("scale_factor and add_offset do not apply to [[sources]]; leave them out")
    if document.merge.model_fields_set and not document.sources:
        raise InputError("[merge] has no [[sources]] to merge; add them")
    if (
        not document.inputs
        and not document.sources
        and not (document.variables and all(variable.inputs for variable in document.variables))
    ):
        raise InputError('no input is named; add a line such as inputs = "downloads/*.nc"')
    # fsspec would be handed these, and the run would silently go without them.
    for key in document.storage_options:
        if key in _Document.model_fields:
            raise InputError(f"{key!r} belongs at the top of the file, above [storage_options]")
    values = _anchored(
        document.model_dump(exclude_unset=True, exclude={"refit", "sources", "merge"}), folder
    )
    if document.variables:
        values["variables"] = [_anchored(own, folder) for own in values["variables"]]
    inputs, output = values.pop("inputs", ()), values.pop("output")
    if not document.sources:
        return Recipe(inputs, output, Settings.parse(values), document.refit)
    # The rules for reading and the box are spent on the merge. The fill takes its result as it is.
    shared = {key: values[key] for key in SELECTION if key in values}
    shared |= {key: values.pop(key) for key in (*READING_RULES, "bbox") if key in values}
    merged = document.merge.output or f"{os.path.splitext(output.rstrip('/'))[0]}-merged.zarr"
    merged = _anchored({"output": merged}, folder)["output"]
    request = _merge_request(document, shared, folder)
    return Recipe((merged,), output, Settings.parse(values), document.refit, request)


def _merge_request(document: _Document, shared: dict[str, Any], folder: str) -> MergeRequest:
    sources = []
    for number, table in enumerate(document.sources, 1):
        with naming(str(table.get("name", number))[:100]):
            for key in table.keys() & {*_Document.model_fields} - {*MergeSource.model_fields}:
                raise InputError(f"{key!r} belongs at the top of the file, above every [table]")
            source = MergeSource.parse(table)
            if not source.inputs:
                raise InputError('no input is named; add a line such as inputs = "swaths/*.nc"')
            inputs = _anchored({"inputs": source.inputs}, folder)["inputs"]
            sources.append(with_inputs(table, inputs))
    asked = document.merge.model_dump(exclude={"output"})
    if isinstance(grid := asked["grid"], str) and as_degrees(grid) is None:
        asked["grid"] = _anchored({"inputs": [grid]}, folder)["inputs"][0]
    return MergeRequest(sources, Merging.parse(shared | asked))


def _anchored(values: dict[str, Any], folder: str) -> dict[str, Any]:
    """`values` with every relative path taken from `folder`."""

    def place(key: str, text: str) -> str:
        if not text.strip():
            raise InputError(f"{key} has an empty path; give a file, a folder or a URL")
        if re.search(r"[\0-\x1f]", text):
            raise InputError(f"{key} has a control character in its path; {_BACKSLASHES}")
        if URL.match(text):
            return text
        return os.path.normpath(os.path.join(folder, os.path.expanduser(text)))

    def reference(key: str, text: str) -> str:
        path, name = split(text)
        return text if name is None else f"{place(key, path)}#{name}"

    result = dict(values)
    for key, value in values.items():
        if key == "inputs":
            result[key] = tuple(place(key, text) for text in value)
        elif key in MAP_SETTINGS:
            result[key] = reference(key, value)
        elif key == "covariate":
            result[key] = tuple(reference(key, text) for text in value)
        elif key in ("output", "scratch", "summary") or (
            key == "eofs" and value not in EOF_KEYWORDS
        ):
            result[key] = place(key, value)
    return result
