"""The names of a model's fields are format, and the models of earlier formats are migrated."""

import json
import tarfile
from collections import Counter
from dataclasses import astuple
from pathlib import Path

import pytest

from xdineof import InputError
from xdineof.execution import trees
from xdineof.output import stored_model
from xdineof.output.contents import FORMAT_VERSION
from xdineof.output.result import Result
from xdineof.storage.locations import Location

FIXTURES = Path(__file__).parents[1] / "fixtures"
METHODS = ["auto", "dineof", "dineofoi", "smoother"]
PARTS = ["covariate", "levels", "local_patterns"]
STORES = [("", f"{method}.zarr") for method in METHODS]
STORES += [("-optional-parts", f"{part}/out.zarr") for part in PARTS]


def unpacked(folder, name, store):
    with tarfile.open(FIXTURES / f"format-{name}.tar.xz") as archive:
        members = [each for each in archive if f"/{store}" in f"/{each.name}"]
        archive.extractall(folder, members, filter="data")
    return Result.open(Location.parse(folder / store))


def leaves(tree, path=""):
    if isinstance(tree, dict | list):
        items = tree.items() if isinstance(tree, dict) else enumerate(tree)
        return {k: v for key, item in items for k, v in leaves(item, f"{path}/{key}").items()}
    return {path: tree}


def as_stored(model):
    return leaves(trees.flatten(model, lambda _, array: repr(array[...].tolist())))


@pytest.mark.parametrize(("kind", "store"), STORES)
def test_a_model_of_the_present_format_is_written_back_under_the_same_names(tmp_path, kind, store):
    result = unpacked(tmp_path, f"{FORMAT_VERSION}{kind}", store)
    stored, again = as_stored(result.model()), as_stored(stored_model.read(result))
    assert len(stored) > 20 and stored.items() <= again.items()


@pytest.mark.parametrize(("kind", "store"), STORES)
def test_no_number_or_map_of_format_2_is_lost_in_its_migration(tmp_path, kind, store):
    result = unpacked(tmp_path, f"2{kind}", store)
    # The EOFs of `auto` and `dineofoi` had weights for errors of their own, which nothing used.
    is_reduced = result.settings.method in ("dineof", "smoother")
    unused = () if is_reduced else ("/error_weights/", "/outage_")
    # The correlations of errors served means alone. The next test follows those that still do.
    unused += ("/correlations/", "/correlation/")
    before, after = (
        Counter(
            value
            for path, value in as_stored(model).items()
            if (isinstance(value, float) or path.endswith("$array"))
            and not any(part in path for part in unused)
        )
        for model in (result.model(), stored_model.read(result))
    )
    assert before.total() > 10 and not before - after


def test_the_truncation_errors_correlation_of_format_2_goes_to_the_members(tmp_path):
    result = unpacked(tmp_path, "2", "dineof.zarr")
    before = result.model()["reduced"]["correlations"][0]
    (variable,) = stored_model.read(result).variables
    shares = variable.state("reduced_draws").shares
    assert before.any() and shares[1:, 0].tolist() == before.tolist()
    assert shares.sum() == pytest.approx(1)


def test_the_branches_of_format_1_become_a_blend_with_the_same_weights(tmp_path):
    result = unpacked(tmp_path, "1", "auto.zarr")
    chains = result.model()["auto"]["chains"]
    for chain, variable in zip(chains, stored_model.read(result).variables, strict=True):
        branches = [
            (each["background"].replace(" ", "_"), each["modes"], each["weight"])
            for each in chain["branches"]
        ]
        assert branches == list(map(astuple, variable.fit.blend.candidates))
        assert variable.state("local_oi").covariance.noise in [
            each["local"]["covariance"]["noise"] for each in chain["branches"]
        ]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("key", ["variables", "unheard_of"])
def test_a_model_with_a_lacking_or_unknown_name_is_refused(tmp_path, version, key):
    unpacked(tmp_path, version, "dineof.zarr")
    path = tmp_path / "dineof.zarr/model/state/zarr.json"
    document = json.loads(path.read_text())
    if not document["attributes"]["model"].pop(key, None):
        document["attributes"]["model"][key] = 1
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=key):
        stored_model.read(Result.open(Location.parse(tmp_path / "dineof.zarr")))


def test_the_state_of_an_unknown_component_is_refused(tmp_path):
    unpacked(tmp_path, FORMAT_VERSION, "auto.zarr")
    path = tmp_path / "auto.zarr/model/state/zarr.json"
    document = json.loads(path.read_text())
    document["attributes"]["model"]["variables"][0]["fit"]["states"]["from_the_future"] = {}
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="from_the_future"):
        stored_model.read(Result.open(Location.parse(tmp_path / "auto.zarr")))
