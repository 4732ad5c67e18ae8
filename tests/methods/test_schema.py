"""Stored names are format, whatever the code calls its fields."""

import json
import tarfile
from dataclasses import astuple, dataclass, fields
from pathlib import Path

import pytest

from xdineof import InputError
from xdineof.execution import trees
from xdineof.output import stored_model
from xdineof.output.contents import FORMAT_VERSION
from xdineof.output.result import Result
from xdineof.storage.locations import Location

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMAT_1 = FIXTURES / "format-1.tar.xz"


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def stores(tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("stores")
    with tarfile.open(FIXTURES / f"format-{request.param}.tar.xz") as archive:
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
        for tree in (schema.migrated(result.model()), schema.encode(stored_model.read(result)))
    )
    assert len(stored) > 20 and stored.items() <= again.items()


def test_the_branches_of_format_1_become_a_blend_with_the_same_weights(tmp_path):
    with tarfile.open(FORMAT_1) as archive:
        archive.extractall(tmp_path, filter="data")
    result = Result.open(Location.parse(tmp_path / "auto.zarr"))
    chains = result.model()["auto"]["chains"]
    for chain, own in zip(chains, stored_model.read(result).auto.variables, strict=True):
        branches = [(b["background"], b["modes"], b["weight"]) for b in chain["branches"]]
        assert branches == list(map(astuple, own.blend.candidates))
        assert own.local.covariance.noise in [
            b["local"]["covariance"]["noise"] for b in chain["branches"]
        ]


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
        stored_model.read(Result.open(Location.parse(tmp_path / "dineof.zarr")))
