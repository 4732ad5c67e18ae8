"""`xdineof classic` from end to end. FORTRAN holds that program's figures on the simulated SEA."""

import gzip
import shutil
import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from xdineof.cli import main
from xdineof.commands.fortran import arrays, gher
from xdineof.commands.fortran.outputs import fortran_real
from xdineof.commands.fortran.reference import Reference

FORTRAN = {
    "one": ([0.7965, 0.2579, 0.2551, 0.2873, 0.3027, 0.3196, 0], [97.86, 34.24, 5.69], 15.1),
    "two": ([16.962, 4.818, 1.289, 1.340, 1.393, 1.632, 0], [2396.0, 643.5, 259.8], 42.68),
    "normalised": ([0.3765, 0.0994, 0.1004, 0.1084, 0.1169, 0, 0], [55.51, 20.06], 0),
}
KEYS = {
    "data": ["in.nc#a"],
    "mask": ["in.nc#sea_a"],
    "clouds": "in.nc#points",
    "nev": 6,
    "rec": 1,
    "eof": 1,
    "Output": "out/",
    "results": ["out/filled.nc#a"],
}
TWO = {
    "data": ["in.nc#a", "in.nc#b"],
    "mask": ["in.nc#sea_a", "in.nc#sea_b"],
    "clouds": "in.nc#joint_points",
    "results": ["out/filled.nc#a", "out/filled.nc#b"],
}


def simulate():
    rng = np.random.default_rng(0)
    times = 2.0 * np.arange(24) + (np.arange(24) >= 10)
    series = np.stack([3 * np.sin(times / 5), np.cos(times / 3)], 1)

    def field(rows, columns, scale, mean):
        size = rows * columns
        values = series @ rng.normal(size=(2, size)) + 0.2 * rng.normal(size=(24, size))
        values = values.reshape(24, rows, columns) * scale + mean
        return np.where(rng.random(values.shape) < 0.25, np.nan, values)

    def points(matrix):
        images, pixels = np.nonzero(np.isfinite(matrix) & (rng.random(matrix.shape) < 0.05))
        return np.array([pixels, images]) + 1.0

    a, b = field(9, 12, 1, 15), field(7, 8, 10, 100)
    sea_a, sea_b = np.ones((9, 12)), np.ones((7, 8))
    sea_a[:2, :3] = sea_b[0] = 0
    packed = [cube.transpose(0, 2, 1)[:, sea.T == 1] for cube, sea in ((a, sea_a), (b, sea_b))]
    return xr.Dataset(
        {
            "a": (("t", "y", "x"), a),
            "b": (("t", "v", "u"), b),
            "sea_a": (("y", "x"), sea_a),
            "sea_b": (("v", "u"), sea_b),
            "days": ("t", times),
            "hours": ("t", 24 * times + 6e6),
            "points": (("pair", "point"), points(packed[0])),
            "joint_points": (("pair", "joint"), points(np.hstack(packed))),
            "packed": (("t", "pixel"), packed[0]),
        }
    )


SEA = simulate()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SEA.to_netcdf("in.nc")


def classic(*flags, **keys):
    lines = [f"{key} = {value!r}" for key, value in (KEYS | keys).items() if value is not None]
    Path("dineof.init").write_bytes("\r\n".join(lines).encode())
    return main(["classic", "dineof.init", "--quiet", *flags])


def read(name):
    return arrays.read(Reference.parse(name), 10**7).values


def filled(*flags, **keys):
    assert classic(*flags, **keys) == 0
    return read((KEYS | keys)["results"][0])


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*.*") if path.suffix != ".init"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "filtered"])
def test_the_fortran_programs_example(shared_data, name):
    for path in (shared_data / "classic").iterdir():
        shutil.copyfile(path, path.name)
    assert main(["classic", f"{name}.init"]) == 0
    ours, expected = read(f"Output/{name}.nc#SST"), xr.load_dataset(f"expected_{name}.nc")
    assert np.array_equal(np.isnan(ours), expected["SST"].isnull())
    assert rms(ours - expected["SST"].values) < 0.1
    curve = read("Output/DINEOF_diagnostics.nc#valc")
    np.testing.assert_allclose(curve[:5], expected["cv_rmse"], rtol=0.02)
    if name == "plain" and shutil.which("ncdump"):
        files = (f"Output/{each}.nc" for each in ("plain", "plain_eof", "DINEOF_diagnostics"))
        headers = "".join(subprocess.check_output(["ncdump", "-h", f], text=True) for f in files)
        assert headers == Path("output_headers.cdl").read_text()


@pytest.mark.parametrize(
    ("case", "keys"), [("one", {}), ("two", TWO), ("normalised", TWO | {"norm": 1})]
)
def test_agreement_with_the_fortran_program(case, keys):
    curve, singular_values, mean = FORTRAN[case]
    result, modes = filled(**keys), len(singular_values)
    np.testing.assert_allclose(read("out/DINEOF_diagnostics.nc#valc"), curve, rtol=0.05)
    np.testing.assert_allclose(read("out/valc.dat").ravel(), [0, *curve], rtol=0.05)
    np.testing.assert_allclose(read("out/eof.nc#Sigma"), singular_values, rtol=0.03)
    assert 99 < read("out/DINEOF_diagnostics.nc#varEx").sum() <= 100
    assert Path("out/neofretained.val").read_text() == f"  {modes}\n"
    assert float(Path("out/meandata.val").read_text()) == mean
    misses = read("out/CVpoints_best_estimate.dat") - read("out/CVpoints_initial.dat")
    assert rms(misses) == pytest.approx(curve[modes - 1], rel=0.05)

    parts = [read(f"out/eof.nc#{name}") for name in ("U1" if keys else "U", "Sigma", "V")]
    rebuilt = np.einsum("kyx,k,kt->tyx", *parts)
    if case == "normalised":
        rebuilt, mean = rebuilt * np.nanstd(SEA["packed"]), np.nanmean(SEA["packed"])
    np.testing.assert_allclose(rebuilt + mean, result, atol=0.01)
    assert np.array_equal(np.isfinite(result).all(axis=0), SEA["sea_a"])
    assert rms(result - SEA["a"]) < 0.3
    if keys:
        assert rms(read("out/filled.nc#b") - SEA["b"]) < 3


def test_rec_0_keeps_observations_exactly():
    smooth, kept = filled(), filled(rec=0)
    seen = np.isfinite(SEA["a"].values) & (SEA["sea_a"].values == 1)
    np.testing.assert_array_equal(kept, np.where(seen, SEA["a"], smooth))


def test_gher_files_parts_and_matrices_give_the_same_fill():
    expected = filled(alpha=0.3, time="in.nc#days")
    for name in "a", "sea_a", "points", "days":
        with gzip.open(f"{name}.gz", "wb") as stream:
            gher.write(stream, SEA[name].values)
    zipped = {"data": ["a.gz"], "mask": ["sea_a.gz"], "clouds": "points.gz", "time": "days.gz"}
    keys = zipped | {"alpha": 0.3, "results": ["out/a.gher"], "EOF.V": "v.gher.gz"}
    np.testing.assert_array_equal(filled(**keys), expected)
    np.testing.assert_array_equal(read("v.gher.gz")[0], read("out/eof.nc#V"))

    SEA.pad(t=(2, 0), x=(0, 1), constant_values=7).to_netcdf("wide.nc")
    part = filled(data=["wide.nc#a(1:12,:,3:end)"], alpha=0.3, time="wide.nc#days(3:26)")
    np.testing.assert_array_equal(part, expected)
    matrix = filled(data=["in.nc#packed"], mask=None, alpha=0.3, time="in.nc#days")
    np.testing.assert_array_equal(matrix, expected.transpose(0, 2, 1)[:, SEA["sea_a"].T == 1])


def test_alpha_is_in_the_units_of_the_time_file():
    days = filled(alpha=0.5, time="in.nc#days")
    np.testing.assert_allclose(filled(alpha=0.5 * 24**2, time="in.nc#hours"), days, atol=1e-3)
    assert rms(days - filled(alpha=0.5, numit=0, time="in.nc#days")) > 0.02


def test_neini_is_the_fewest_modes():
    assert classic(neini=4) == 0
    assert len(read("out/eof.nc#Sigma")) == 4
    curve = read("out/DINEOF_diagnostics.nc#valc")
    np.testing.assert_allclose(curve, [0, 0, 0, *FORTRAN["one"][0][3:]], rtol=0.02)


def test_only_data_and_results_are_needed():
    holes = SEA["a"].copy()
    holes[:, 4, 4] = holes[7] = np.nan
    holes.to_netcdf("holes.nc")
    keys = dict.fromkeys(KEYS) | {"data": ["holes.nc#a"], "results": ["a.nc#a"]}
    result = filled(**keys)
    assert np.isfinite(result).all()
    np.testing.assert_allclose(result[:, 4, 4], float(holes.mean()))
    assert Path("neofretained.val").exists()
    assert not Path("DINEOF_diagnostics.nc").exists()


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_results_join_an_input_file_and_are_replaced_there(model):
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32768}
    own = SEA.assign_attrs(title="mine").assign(label=("pair", ["pixel", "image"]), level=1.5)
    own.to_netcdf("in.nc", format=model, encoding={"b": packing}, unlimited_dims=["t"])
    if model == "NETCDF4":
        SEA[["days"]].to_netcdf("in.nc", "a", group="inner")
    before = xr.load_datatree("in.nc", decode_cf=False)
    for nev in 1, 2:
        assert classic(nev=nev, results=["in.nc#filled"], **{"EOF.U": ["in.nc#U"]}) == 0
        after = xr.load_datatree("in.nc", decode_cf=False)
        assert after["filled"].dims == ("t", "y", "x")
        assert after["U"].shape == (nev, 9, 12)
        del after["filled"], after["U"]
        xr.testing.assert_identical(after, before)
    with netCDF4.Dataset("in.nc") as dataset:
        assert dataset.data_model == model
        assert dataset.dimensions["t"].isunlimited()


@pytest.mark.parametrize("target", ["in.nc#b", "notes.txt"])
def test_other_data_is_replaced_only_with_overwrite(target, capsys):
    Path("notes.txt").write_text("mine")
    before = contents()
    assert classic(results=[target]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert contents() == before
    assert filled("--overwrite", results=[target], nev=1).shape == (24, 9, 12)


def test_a_failed_write_changes_nothing(monkeypatch):
    assert classic(nev=1) == 0
    before = contents()

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(gher, "write", full)
    assert classic(nev=2) == 1
    assert contents() == before


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"results": ["in.nc#a"]}, "would replace the input"),
        ({"results": ["link.nc#sea_a"]}, "would replace the input"),
        ({"results": ["in.nc"]}, "would replace the input"),
        ({"results": ["dineof.init"]}, "would replace the input"),
        ({"results": ["out/eof.nc#V"]}, "collide"),
        ({"results": ["out"]}, "inside another output"),
        ({"results": ["in.nc/a"]}, "cannot write"),
        ({"results": ["store/a.nc#a"]}, "inside a Zarr store"),
        ({"results": ["store"]}, "not a file"),
        ({"results": ["notes.txt#a"]}, "not NetCDF"),
        ({"results": ["a.nc#a/b"]}, "allows no variable"),
        ({"data": ["absent.nc#a"]}, "cannot read absent.nc"),
        ({"data": ["in.nc#sst"]}, "has no variable sst"),
        ({"data": ["in.nc"]}, "FILE#VARIABLE"),
        ({"data": ["in.nc#a(:,:,1:25)"]}, "correct the range"),
        ({"data": ["in.nc#days"]}, "x by y by time"),
        ({"data": ["in.nc#a(:,:,1:2)"], "clouds": None}, "at least 3"),
        (TWO | {"data": ["in.nc#a", "in.nc#b(:,:,1:9)"]}, "has 9 images"),
        ({"mask": ["in.nc#sea_b"]}, "size of one image"),
        ({"mask": None}, "not an observation"),
        ({"clouds": "in.nc#joint_points"}, "not an observation"),
        ({"clouds": "in.nc#days"}, "N x 2"),
        ({"alpha": 2.1, "time": "in.nc#days"}, "at most 2"),
        ({"alpha": 0.1, "time": "in.nc#packed(1,:)"}, "out of order"),
        ({"neini": 24, "nev": 30}, "at most 23 modes"),
    ],
)
def test_refusals_change_nothing(keys, message, capsys):
    Path("link.nc").symlink_to("in.nc")
    Path("notes.txt").write_text("mine")
    Path("store").mkdir()
    Path("store/zarr.json").write_text("{}")
    before = contents()
    assert classic("--overwrite", **keys) == 2
    assert message in capsys.readouterr().err
    assert contents() == before


def test_an_undeclared_sentinel_is_named(capsys):
    expected = filled(nev=1)
    SEA.fillna(-999).to_netcdf("in.nc")
    assert classic() == 2
    assert "--missing-value=-999" in capsys.readouterr().err
    np.testing.assert_array_equal(filled("--missing-value=-999", nev=1), expected)


def test_data_too_large_for_memory_is_refused_unread(capsys):
    with netCDF4.Dataset("huge.nc", "w") as dataset:
        dims = [dataset.createDimension(name, 50_000).name for name in "tyx"]
        dataset.createVariable("a", "f4", dims, chunksizes=(1, 100, 100))
    assert classic(data=["huge.nc#a"]) == 2
    assert "use xdineof fill" in capsys.readouterr().err


def test_fortran_reals():
    values = 18.797, -24.9016, 0, 0.0099996
    assert [*map(fortran_real, values)] == ["0.1880E+02", "-.2490E+02", "0.0000E+00", "0.1000E-01"]
