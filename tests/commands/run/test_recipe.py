"""Reading recipes."""

import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from xdineof.commands.run.recipe import MAX_BYTES, MAX_DRIFT, Recipe, load
from xdineof.errors import InputError
from xdineof.settings import Settings, Variable

LEAST = 'inputs = "in"\noutput = "out.zarr"\n'
FULL = """
# Température de la mer
inputs = ["données/*.nc", "s3://bucket/sst", "/data/more"]
output = "../out.zarr"
mask = "grid.nc#sea"
validation = "random"
eofs = "other.zarr"
start = 2020-01-01
scratch = "tmp"
summary = "logs/last.json"
workers = 2

[[variables]]
name = "sst"
lags = [0, "-1d"]

[[variables]]
name = "chl"
inputs = "chl"
log = true
climatology = "months #2.nc#chl"

[storage_options]
secret = "hunter2-hunter2"

[refit]
max_age_days = 30
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "recipe.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path)

    return read


def test_paths_are_relative_to_the_recipe(read, tmp_path):
    recipe = read(FULL)
    chosen, chl = recipe.settings, recipe.settings.variable("chl")
    assert recipe.inputs == (f"{tmp_path}/données/*.nc", "s3://bucket/sst", "/data/more")
    assert recipe.output == f"{tmp_path.parent}/out.zarr"
    assert (chosen.eofs, chosen.scratch) == (f"{tmp_path}/other.zarr", f"{tmp_path}/tmp")
    assert chosen.summary == f"{tmp_path}/logs/last.json"
    assert (chl.inputs, chl.mask) == ((f"{tmp_path}/chl",), f"{tmp_path}/grid.nc#sea")
    assert chl.climatology == f"{tmp_path}/months #2.nc#chl"
    assert (chl.validation, chl.start, chl.log) == ("random", "2020-01-01", True)
    assert (recipe.refit.max_age_days, recipe.refit.max_drift) == (30, MAX_DRIFT)
    assert "hunter2" not in repr(recipe)


def test_flags_override_keys(read):
    recipe = read(FULL)
    changed = recipe.overridden({"scheduler": "tcp://127.0.0.1:1", "quiet": True}).settings
    assert (changed.workers, changed.scheduler, changed.quiet) == (None, "tcp://127.0.0.1:1", True)
    assert changed.recorded() == recipe.settings.recorded()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_as_other_editors_save_it(read, encoding, newline):
    assert read(FULL.replace("\n", newline).encode(encoding)) == read(FULL)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LEAST + "max_mode = 3", "did you mean 'max_modes'"),
        (LEAST + "memory-limit = '1GB'", "did you mean 'memory_limit'"),
        ('input = "in"\noutput = "o"', "did you mean 'inputs'"),
        (LEAST + "[refit]\nmax_age = 3", "did you mean 'max_age_days'"),
        (LEAST + "[[variables]]\nname = 'a'\nlag = 1", "did you mean 'lags'"),
        (LEAST + "[refit]\nmethod = 'oi'", "top of the file"),
        (LEAST + "[storage_options]\nmethod = 'oi'", "top of the file"),
        (LEAST + "[refit]\nmax_age_days = true", "refit.max_age_days"),
        (LEAST + "[refit]\nmax_drift = nan", "refit.max_drift"),
        ('inputs = "in"', "no output"),
        (LEAST + "method =\u00a0'oi'", "typographic"),
        ('output = "out.zarr"', "no input"),
        ('inputs = ""\noutput = "out.zarr"', "empty path"),
        ('inputs = "data\\new"\noutput = "o"', "single quotes"),
        ('inputs = "C:\\Users"\noutput = "o"', "single quotes"),
        (LEAST + "method = dineof", "line 3"),
        (FULL.encode("cp1252"), "line 2 is not UTF-8"),
        (LEAST + "seed = " + "9" * 5000, "not valid TOML"),
        (LEAST + "var = " + "[" * 5000, "nested too deeply"),
        ("a." * 100_000 + "b = 1", "dots"),
        ("#" * (MAX_BYTES + 1), "at most"),
    ],
    ids=lambda value: ascii(value[-30:]),
)
def test_faults_are_named(read, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(content)
    assert "recipe.toml" in str(refusal.value)


def test_a_missing_recipe_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: cannot be read"):
        load(tmp_path / "absent.toml")


SCALARS = st.one_of(
    st.text(max_size=8).map(json.dumps),
    st.integers().map(str),
    st.floats().map(str),
    st.sampled_from(["true", "2020-01-01", "12:00:00", '"a#b"', '"#"', '"~"', '"1d"', '"s3://"']),
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=4).map(lambda items: f"[{', '.join(items)}]")
        | inner.map(lambda item: f"{{name = {item}}}")
    ),
    max_leaves=5,
)
KEYS = sorted({*Settings.model_fields, *Variable.model_fields, "refit", "max_drift"})
LINES = st.one_of(
    st.builds("{} = {}".format, st.sampled_from(KEYS), VALUES),
    st.sampled_from(["[refit]", "[[variables]]\nname = 'a'", "[storage_options]", "[variables]"]),
)
TYPED = st.lists(LINES, max_size=4).map(lambda lines: (LEAST + "\n".join(lines)).encode())
DAMAGED = st.builds(
    lambda at, cut, new: FULL.encode()[:at] + new + FULL.encode()[at + cut :],
    st.integers(0, len(FULL)),
    st.integers(0, 20),
    st.binary(max_size=4),
)


@settings(
    derandomize=True, max_examples=400, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(content=st.one_of(TYPED, DAMAGED, st.binary(max_size=40)))
@pytest.mark.slow
def test_any_file_gives_a_recipe_or_one_clear_line(read, content):
    try:
        recipe = read(content)
    except InputError as error:
        assert "\n" not in str(error) and len(str(error)) < 600
    else:
        assert isinstance(recipe, Recipe)
        assert recipe.overridden({}) == recipe
