"""Stored names are format, whatever the code calls its fields."""

import json
import tarfile
from dataclasses import dataclass, fields
from pathlib import Path

import pytest

from xdineof import InputError
from xdineof.execution import trees
from xdineof.methods import schema
from xdineof.output.result import Result
from xdineof.storage.locations import Location

FORMAT_1 = Path(__file__).parents[1] / "fixtures/format-1.tar.xz"


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-1")
    with tarfile.open(FORMAT_1) as archive:
        archive.extractall(folder, filter="data")
    return folder


def leaves(tree, path=""):
    if isinstance(tree, dict | list):
        items = tree.items() if isinstance(tree, dict) else enumerate(tree)
        return {k: v for key, item in items for k, v in leaves(item, f"{path}/{key}").items()}
    return {path: tree}


@pytest.mark.parametrize("kind", schema.SCHEMA)
def test_every_field_has_one_stored_name(kind):
    assert sorted(schema.SCHEMA[kind].values()) == sorted(field.name for field in fields(kind))


@pytest.mark.parametrize("method", ["auto", "dineof", "dineofoi", "smoother"])
def test_a_released_model_is_written_back_under_the_same_names(stores, method):
    result = Result.open(Location.parse(stores / f"{method}.zarr"))
    stored, again = (
        leaves(trees.flatten(tree, lambda _, array: repr(array[...].tolist())))
        for tree in (result.model(), schema.encode(schema.read(result)))
    )
    assert len(stored) > 20 and stored.items() <= again.items()


def test_a_class_outside_the_schema_is_not_stored():
    @dataclass
    class Unlisted:
        value: int

    with pytest.raises(TypeError, match="Unlisted"):
        schema.encode([Unlisted(1)])


@pytest.mark.parametrize("key", ["variables", "unheard_of"])
def test_a_model_with_a_lacking_or_unknown_name_is_refused(tmp_path, key):
    with tarfile.open(FORMAT_1) as archive:
        archive.extractall(tmp_path, filter="data")
    path = tmp_path / "dineof.zarr/model/state/zarr.json"
    document = json.loads(path.read_text())
    if not document["attributes"]["model"].pop(key, None):
        document["attributes"]["model"][key] = 1
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=key):
        schema.read(Result.open(Location.parse(tmp_path / "dineof.zarr")))
