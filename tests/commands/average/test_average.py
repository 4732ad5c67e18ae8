"""The command, on simulated seas."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cf_checker import complaints
from marks import slow_except
from output_samples import LAYOUTS, fill, saved, sea
from xdineof.cli import main

SEA = sea().assign_coords(lat=np.linspace(10, 75, 14))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("average")
    assert fill(saved(SEA, folder), folder / "out.zarr") == 0
    return folder / "out.zarr"


@pytest.fixture
def average(capsys):
    """The printed table, or the message."""

    def run(*arguments):
        capsys.readouterr()
        status = main(["average", *map(str, arguments)])
        out, error = capsys.readouterr()
        assert status in (0, 2), error
        return error if status else pd.read_csv(io.StringIO(out)) if out else None

    return run


@pytest.mark.slow
def test_means_are_weighted_by_area_over_the_domain_a_box_or_a_mask(store, average, tmp_path):
    sst = xr.open_zarr(store).sst.load()
    north, west = sst.lat > 40, sst.lon < 10.5
    mask = (north & (sst.lon > 0)).astype("i1").rename("basin").drop_encoding()
    mask[::-1].to_netcdf(path := tmp_path / "mask.nc")
    box, masked = ["--bbox", -5, 0, 10.5, 90], ["--mask", f"{path}#basin"]
    for flags, inside in (([], True), (box, west), (masked, north), (box + masked, north & west)):
        table = average(store, *flags)
        expected = sst.where(inside).weighted(np.cos(np.radians(sst.lat))).mean(["lat", "lon"])
        np.testing.assert_allclose(table["mean"], expected, rtol=1e-6)
        assert (table.standard_error > 0).all() and table.time[0] == "2020-04-01"


@pytest.mark.parametrize("layout", slow_except(LAYOUTS, "plain", "turned", "stations"))
def test_every_layout_in_every_form(layout, average, tmp_path):
    store = tmp_path / "o.zarr"
    assert fill(saved(LAYOUTS[layout](sea()), tmp_path), store) == 0
    paths = [tmp_path / f"series.{suffix}" for suffix in ("csv", "nc", "png")]
    assert average(store, *(word for path in paths for word in ("-o", path))) is None
    table, series, sst = (
        pd.read_csv(paths[0]),
        xr.load_dataset(paths[1]).sst,
        xr.open_zarr(store).sst,
    )
    np.testing.assert_allclose(table["mean"], series, rtol=1e-7)
    np.testing.assert_allclose(series, sst.mean(set(sst.dims) - set(series.dims)), atol=0.01)
    assert series[series.dims[0]].variable.equals(sst[series.dims[0]].variable)
    assert series.cell_methods == "area: mean" and paths[2].read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_several_variables_and_their_text_stays_text(average, tmp_path):
    data = sea().assign_coords(time=pd.date_range("2020-01-01", periods=12, freq="12h"))
    data["chl"] = (data.sst * 2).assign_attrs(units=r"=1+1 $\frac$")
    flags = "--var", "sst", "--var", "chl"
    store = tmp_path / "o.zarr"
    assert fill(saved(data, tmp_path), store, *flags) == 0
    table = average(store)
    assert table.variable.tolist() == ["sst"] * 12 + ["chl"] * 12
    assert table.time[:2].tolist() == ["2020-01-01T00:00", "2020-01-01T12:00"]
    assert set(average(store, "--var", "chl").units) == {r"'=1+1 $\frac$"}
    assert average(store, "-o", tmp_path / "plot.png") is None


@pytest.mark.parametrize("suffix", ["csv", "nc", "png"])
@pytest.mark.slow
def test_only_an_earlier_series_is_replaced_unasked(store, average, tmp_path, suffix):
    (path := tmp_path / f"mine.{suffix}").write_text("time,sst\n")
    assert "--overwrite" in average(store, "-o", path)
    assert path.read_text() == "time,sst\n"
    assert average(store, "-o", path, "--overwrite") is None
    whole = path.read_bytes()
    assert average(store, "-o", path, "--bbox", 10, 0, 10.5, 40) is None
    assert path.read_bytes() != whole


def test_bad_requests_get_a_message(store, average, tmp_path):
    assert "never replaced" in average(store, "-o", store.parent / "input.nc", "--overwrite")
    assert "inside a Zarr store" in average(store, "-o", store / "model" / "a.csv")
    assert ".csv, .nc or .png" in average(store, "-o", tmp_path / "a.txt")
    assert "no cell lies in the box" in average(store, "--bbox", 50, 0, 60, 10)
    assert "sea" in average(store, "--bbox", 11, 74, 11.1, 76)
    assert "choose from: sst" in average(store, "--var", "chl")


def test_netcdf_follows_cf(store, average, tmp_path):
    average(store, "-o", tmp_path / "series.nc")
    assert complaints(tmp_path / "series.nc") == {}
