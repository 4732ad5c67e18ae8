"""A component is one file and one line."""

import ast
from pathlib import Path

import numpy as np
import pytest

import xdineof
from archives import load
from scoring import choices
from simulated import miss, observed, smooth
from toy_background import AlternateDays
from variants import auto_with, model_of
from xdineof.methods import METHODS
from xdineof.methods.auto import AUTO


@pytest.mark.slow
def test_a_new_background_is_validated_stored_and_used_in_an_update(tmp_path):
    swing = np.random.default_rng(0).standard_normal((24, 24))
    truth = (-1.0) ** np.arange(50)[:, None, None] * swing + 0.3 * smooth((50, 24, 24), 3, 1)
    data, last_image = observed(truth), np.s_[-1]
    data[last_image] = np.nan
    data[last_image, 0, 0] = truth[last_image, 0, 0]

    def filled_and_updated(store):
        xdineof.fill(data[:44], output=store, max_modes=3)
        xdineof.update(data[44:], output=store)
        return load(store)

    with auto_with(backgrounds=[*AUTO.backgrounds, AlternateDays()]):
        result = filled_and_updated(tmp_path / "toy.zarr")
        (variable,) = model_of(tmp_path / "toy.zarr").variables
    candidates = {each["background"]: each for each in choices(result)["candidates"]["v"]}
    assert candidates["alternate days"]["rmse"] < 0.5 * candidates["smooth means"]["rmse"]
    stored = variable.state("alternate_days").map
    assert abs(np.corrcoef(stored.ravel(), swing.ravel())[0, 1]) > 0.99
    plain = filled_and_updated(tmp_path / "plain.zarr")
    assert miss(result, truth, last_image) < 0.9 * miss(plain, truth, last_image)


def test_each_component_has_one_name_one_file_and_tests_of_its_own():
    kinds = {type(each) for method in METHODS.values() for each in method.components}
    assert len({kind.name for kind in kinds}) == len({k.__module__ for k in kinds}) == len(kinds)
    for kind in kinds:
        assert Path(__file__).with_name(f"test_{kind.__module__.rpartition('.')[2]}.py").is_file()


def test_no_code_compares_the_name_of_a_method():
    for path in Path(xdineof.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Compare):
                names = [getattr(part, "attr", None) for part in (node.left, *node.comparators)]
                texts = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert not ("method" in names and texts & set(METHODS)), f"{path}:{node.lineno}"
