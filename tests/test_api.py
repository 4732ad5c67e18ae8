"""Python and the command line give the same results, and keep what was once public."""

import doctest
import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import xdineof
from archives import QUICK, QUICK_KEYS, assert_same_result, command, load, save, sea, summary_of
from xdineof import InputError, Settings, Variable
from xdineof.cli import app
from xdineof.commands import keywords, pipeline
from xdineof.commands.stored_settings import FIXED
from xdineof.commands.update.job import Patch
from xdineof.commands.validate.request import Request
from xdineof.settings import Execution

OPTIONS = {"method": "smoother", "modes": 3, "filter_alpha": 0}
FUNCTIONS = [
    "merge",
    "fill",
    "update",
    "refit",
    "run",
    "plan",
    "average",
    "compare",
    "ensemble",
    "validate",
    "report",
]
DATA = sea(24, 12, 14)
FIRST = DATA.isel(time=slice(20))

RUNNING = "workers scheduler memory-limit scratch storage-options summary quiet"
INPUT = (
    "log mask level bbox start end missing-value duplicate-times skip-bad-files min-quality "
    "sses-bias sses-error error-var variance-var count-var climatology validation"
)
SETTINGS = (
    f"var {INPUT} method modes max-modes filter-alpha filter-steps tolerance max-iterations "
    "fit-pixels min-coverage seed eofs eof-period beta length-km time-scale snr tile-size "
    "combination iterations screen screen-side keep-observed write-scales ghrsst overwrite "
    f"{RUNNING}"
)
RELEASED_FLAGS = {
    "demo": "",
    "fill": f"o output {SETTINGS}",
    "plan": f"o output {SETTINGS}",
    "update": f"o output skip-bad-files {RUNNING}",
    "run": RUNNING,
    "average": "workers scheduler memory-limit storage-options quiet var bbox mask o output "
    "overwrite",
    "validate": "storage-options quiet var against json units date-order missing-value level "
    "max-time-gap max-distance-km base-error",
    "report": "workers scheduler memory-limit storage-options quiet o output var overwrite",
    "classic": "missing-value fit-pixels memory-limit quiet overwrite",
}


def flags_of(name):
    arguments = app[name].assemble_argument_collection(default_parameter=app.default_parameter)
    names = (name for argument in arguments if argument.show for name in argument.names)
    return {name.lstrip("-") for name in names if name.startswith("-")}


def timeless(summary):
    timed = ("output", "seconds", "stage_seconds", "fitted", "updated")
    return {key: value for key, value in summary.items() if key not in timed}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """What the command line makes of the first images, and of an update with the rest."""
    folder = tmp_path_factory.mktemp("api")
    first, whole = save(FIRST, folder / "first.nc"), save(DATA, folder / "whole.nc")
    for name in ("filled.zarr", "updated.zarr"):
        summary = summary_of("fill", first, "-o", folder / name, *QUICK, folder=folder)
    (folder / "fill.json").write_text(json.dumps(summary))
    summary_of("update", whole, "-o", folder / "updated.zarr", folder=folder)
    return folder


@pytest.mark.parametrize("name", RELEASED_FLAGS)
def test_every_released_flag_remains(name):
    assert set(RELEASED_FLAGS[name].split()) <= flags_of(name)


def test_every_released_name_remains():
    for name in ("fill", "Settings", "Variable", "InputError", "__version__"):
        assert name in xdineof.__all__ and name in dir(xdineof) and getattr(xdineof, name)
    assert {*SETTINGS.replace("-", "_").split(), "variables"} <= set(Settings.model_fields)
    own = {"name", "inputs", "lags", "scale"}
    assert {*INPUT.replace("-", "_").split(), *own} <= set(Variable.model_fields)


def test_the_typed_keywords_are_the_fields_of_the_models():
    for kind, fields in [
        (keywords.FillOptions, Settings.model_fields),
        (keywords.RefitOptions, set(Settings.model_fields) - set(FIXED)),
        (keywords.RunOptions, Execution.model_fields),
        (keywords.ValidateOptions, [*Request.model_fields, "quiet"]),
    ]:
        assert set(kind.__annotations__) == set(fields)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_takes_the_flags_of_its_command_and_documents_itself(name):
    function = getattr(xdineof, name)
    parameters = inspect.signature(function).parameters
    (kind,) = parameters["options"].annotation.__args__
    flags = {flag.replace("-", "_") for flag in flags_of(name)} - {"o", "json", "output", "set"}
    flags -= set(parameters)
    assert set(kind.__annotations__) - {"variables", "output"} == flags
    lines = inspect.getdoc(function).replace("**", "").splitlines()
    assert {*parameters, "Returns", "Examples"} <= set(lines)


@pytest.mark.slow
def test_the_examples_of_the_docstrings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = sea(10, 8, 8)
    save(small, Path("cloudy.nc"))
    save(small, Path("daily/all.nc"))
    Path("recipe.toml").write_text(f'inputs = "daily"\noutput = "run.zarr"\n{QUICK_KEYS}')
    small.to_dataframe().dropna().to_csv("buoys.csv")
    names = {"xdineof": xdineof, "xr": xr}
    for name in (*FUNCTIONS, "plot"):
        examples = doctest.DocTestParser().get_examples(getattr(xdineof, name).__doc__)
        assert examples
        for example in examples:
            exec(example.source, names)
    assert Path(names["page"]).is_file() and names["action"] == "filled"


@pytest.mark.parametrize(
    ("kind", "output"),
    [
        pytest.param(kind, output, marks=pytest.mark.slow if is_slow else ())
        for kind in ("path", "dask")
        for output in (None, "out.zarr", "out.nc", "memory://api/out.nc")
        for is_slow in [kind == "dask" and output != "out.zarr"]
    ],
)
def test_fill_takes_any_data_to_any_output(folder, tmp_path, kind, output):
    data = folder / "first.nc" if kind == "path" else FIRST.chunk(time=7)
    target = output if output is None or "://" in output else tmp_path / output
    summary = tmp_path / "summary.json"
    expected = xdineof.fill(FIRST, Settings(**OPTIONS))
    if output and output.endswith(".nc"):
        expected = expected.drop_vars(["sst_validation", "sst_observed"])
    with xdineof.fill(data, output=target, summary=summary, overwrite=True, **OPTIONS) as filled:
        assert bool(filled["sst"].chunks) == bool(output or kind == "dask")
        xr.testing.assert_allclose(filled, expected, atol=1e-4)
        xr.testing.assert_allclose(filled["sst"], load(folder / "filled.zarr")["sst"], atol=1e-4)
    ours, theirs = (json.loads(path.read_text()) for path in (summary, folder / "fill.json"))
    assert ours.keys() == theirs.keys()
    assert ours["validation"]["sst"].pop("units") == theirs["validation"]["sst"].pop("units")
    assert ours["validation"]["sst"] == pytest.approx(theirs["validation"]["sst"], rel=1e-3)


@pytest.mark.parametrize("kind", ["paths", "unnamed", "dask"])
def test_update_gives_what_the_command_gives(folder, tmp_path, kind):
    unnamed = DATA["sst"].copy()
    unnamed.name = None
    data = {"paths": [folder / "whole.nc"], "unnamed": unnamed, "dask": DATA.chunk(time=5)}[kind]
    store = tmp_path / "out.zarr"
    xdineof.fill(FIRST, output=store, **OPTIONS)
    summary = xdineof.update(data, output=store, summary=tmp_path / "summary.json")
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert summary["images"] == json.loads((folder / "summary.json").read_text())["images"]
    assert_same_result(store, folder / "updated.zarr")
    assert xdineof.update(data, output=store)["action"] == "unchanged"
    with pytest.raises(InputError, match="is on another grid"):
        xdineof.update(DATA.isel(lat=slice(5)), output=store)
    with pytest.raises(InputError, match="name it sst"):
        xdineof.update(DATA.rename(sst="other"), output=store)


@pytest.mark.slow
def test_data_that_lives_on_a_cluster_fills_and_updates_a_store(folder, tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    local["worker_dashboard_address"] = "127.0.0.1:0"
    with Client(n_workers=1, threads_per_worker=1, **local):
        data = DATA.chunk(time=5).persist()
        xdineof.fill(data.isel(time=slice(20)), output=tmp_path / "out.zarr", **OPTIONS)
        xdineof.update(data, output=tmp_path / "out.zarr")
    assert_same_result(tmp_path / "out.zarr", folder / "updated.zarr")


def test_an_interrupted_fill_is_not_resumed_with_other_xarray_data(folder, tmp_path, monkeypatch):
    analyse = pipeline.analyse

    def interrupted(*arguments):
        analyse(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pipeline, "analyse", interrupted)
        xdineof.fill(sea(20, 12, 14, seed=1), output=tmp_path / "out.zarr", **OPTIONS)
    xdineof.fill(FIRST, output=tmp_path / "out.zarr", **OPTIONS)
    assert_same_result(tmp_path / "out.zarr", folder / "filled.zarr")


@pytest.mark.slow
def test_an_interrupted_update_is_not_resumed_with_other_xarray_data(store, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    xdineof.fill(FIRST, output=store, **OPTIONS)
    new = DATA.isel(time=slice(20, None))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Patch, "finish", interrupt)
        xdineof.update(new.assign(sst=new.sst.copy(data=new.sst + 1)), output=store)
    xdineof.update(new, output=store)
    np.testing.assert_array_equal(load(store, "observations").sst, DATA.sst)


def test_the_file_behind_xarray_data_is_never_replaced(folder):
    store = folder / "filled.zarr"
    with pytest.raises(InputError, match="an input is never replaced"):
        xdineof.fill(xr.open_zarr(store), var="sst", output=store, overwrite=True)


def test_run_returns_the_summary(folder, tmp_path):
    recipe = tmp_path / "recipe.toml"
    recipe.write_text(f"inputs = '{folder / 'first.nc'}'\noutput = 'out.zarr'\n{QUICK_KEYS}")
    summary = xdineof.run(recipe, scratch=tmp_path / "scratch")
    assert timeless(summary) == timeless(json.loads((folder / "fill.json").read_text()))
    assert xdineof.run(recipe)["action"] == "unchanged"


def test_plan_gives_the_figures_that_the_command_prints(folder, capsys):
    figures = xdineof.plan(folder / "first.nc", workers=3, memory_limit="2GiB", output="unused")
    assert json.loads(json.dumps(figures)) == figures
    assert (figures["workers"], figures["memory_limit"]) == (3, 2**31)
    own = xdineof.plan(FIRST)["variables"]["sst"]
    assert (own["shape"], own["bytes"]) == ([20, 12, 14], 4 * 20 * 12 * 14)
    assert command("plan", folder / "first.nc", "--workers", 3, "--memory-limit", "2GiB") == 0
    text = capsys.readouterr().out
    assert "20 x 12 x 14 cells" in text and "3, with 3 threads" in text and "2.00 GiB" in text


def test_average_returns_what_its_netcdf_holds(folder, tmp_path):
    store = folder / "filled.zarr"
    assert command("average", store, "-o", tmp_path / "means.nc") == 0
    means = xdineof.average(store, var="sst", output=tmp_path / "means.csv")
    xr.testing.assert_identical(means, xr.load_dataset(tmp_path / "means.nc"))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "means.csv")["mean"], means["sst"], 1e-6)


@pytest.mark.parametrize("kind", ["grid", "points"])
def test_validate_returns_what_json_prints(folder, tmp_path, capsys, kind):
    store, reference = folder / "filled.zarr", FIRST + 0.5
    if kind == "points":
        table = reference.to_dataframe().dropna().reset_index()
        reference = table.to_xarray().set_coords(["time", "lat", "lon"])
    path = save(reference, tmp_path / "reference.nc")
    assert command("validate", store, path, "--json", "--against", folder / "updated.zarr") == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["kind"] == kind and printed["scores"]["all"]["points"] == FIRST["sst"].count()
    for given, label in ((path, str(path)), (reference["sst"], "the data")):
        found = xdineof.validate(store, given, against=folder / "updated.zarr")
        assert found == printed | {"reference": label}


def test_report_returns_the_page(folder, tmp_path):
    assert command("report", folder / "filled.zarr", "-o", tmp_path / "command.html") == 0
    page = xdineof.report(folder / "filled.zarr", output=tmp_path / "python.html", var="sst")
    assert page == str(tmp_path / "python.html")
    assert Path(page).read_bytes() == (tmp_path / "command.html").read_bytes()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_unknown_option_is_refused_with_the_nearest(name):
    arguments = ["absent"] * (1 + (name == "validate"))
    required = {"output": "absent.zarr"} if name == "update" else {}
    with pytest.raises(InputError, match="did you mean 'storage_options'"):
        getattr(xdineof, name)(*arguments, storage_option={}, **required)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xdineof.fill(np.zeros((5, 4, 3))), "ndarray"),
        (lambda: xdineof.fill([FIRST, FIRST]), "one xarray"),
        (lambda: xdineof.fill(FIRST, "out.zarr"), "by keyword"),
        (lambda: xdineof.average(FIRST), "not one that `fill` returned"),
        (lambda: xdineof.average(np.zeros(3)), "must be a path"),
        (lambda: xdineof.update(FIRST, output="out.zarr", method="oi"), "does not apply"),
    ],
)
def test_a_misplaced_argument_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
