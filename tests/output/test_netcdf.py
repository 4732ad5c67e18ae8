import tracemalloc

import numpy as np
import pytest
import xarray as xr
import zarr

from cf_checker import DIMENSION_ORDER, complaints
from marks import slow_except
from output_samples import LAYOUTS, fill, saved, sea
from services import s3_server
from xdineof.conventions import flag_values
from xdineof.output import netcdf
from xdineof.storage.locations import Location


@pytest.mark.parametrize("layout", slow_except(LAYOUTS, "plain", "stations"))
def test_the_file_equals_the_store_and_follows_cf(layout, tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "BLOCK_CELLS", 1)
    source = saved(LAYOUTS[layout](sea()), tmp_path)
    assert fill(source, tmp_path / "out.nc") == fill(source, tmp_path / "out.zarr") == 0
    for group in (None, "model"):
        with xr.open_dataset(tmp_path / "out.nc", group=group) as file:
            store = xr.open_zarr(tmp_path / "out.zarr", group=group, chunks=None)
            xr.testing.assert_allclose(file, store, atol=1e-4)
            assert file.attrs.keys() == store.attrs.keys()
    usual_order = layout in ("plain", "projected", "360_day", "level")
    assert set(complaints(tmp_path / "out.nc")) <= (set() if usual_order else {DIMENSION_ORDER})
    assert {path.name for path in tmp_path.iterdir()} == {"input.nc", "out.nc", "out.zarr"}


@pytest.mark.parametrize(
    ("source", "flags"),
    [
        ("cases/alboran-sst/input.nc", ["--bbox", -4, 35, -2, 37]),
        ("cases/alboran-sst/input.nc", ["--bbox", -4, 35, -2, 37, "--ghrsst"]),
        ("cases/oahu-chl/input.nc", ["--log", "--write-scales"]),
        ("formats/radar-uv", ["--var", "u", "--var", "v"]),
        ("formats/seviri", ["--var", "TUR"]),
        ("formats/undeclared-fill", []),
    ],
)
@pytest.mark.slow
def test_untidy_inputs_give_clean_files(source, flags, shared_data, tmp_path):
    assert fill(shared_data / source, tmp_path / "out.nc", *flags) == 0
    assert set(complaints(tmp_path / "out.nc")) <= ({DIMENSION_ORDER} if "TUR" in flags else set())


def test_the_checker_does_find_faults(tmp_path):
    data = sea()
    data.sst.attrs["units"] = "warmth"
    assert "warmth" in str(complaints(saved(data, tmp_path)))


def test_the_grid_mapping_is_kept(tmp_path):
    assert fill(saved(LAYOUTS["projected"](sea()), tmp_path), tmp_path / "out.nc") == 0
    with xr.open_dataset(tmp_path / "out.nc") as file:
        assert file[file.sst.attrs["grid_mapping"]].attrs["longitude_of_projection_origin"] == 10


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_observations_are_kept_exactly(dtype, tmp_path):
    data = sea().astype(dtype) * np.array(np.pi, dtype)
    assert fill(saved(data, tmp_path), tmp_path / "out.nc", "--keep-observed") == 0
    with xr.open_dataset(tmp_path / "out.nc") as file:
        seen = data.sst.notnull().values
        np.testing.assert_array_equal(file.sst.values[seen], data.sst.values[seen], strict=True)
        assert file.sst.notnull().equals(file.sst_flag != flag_values.LAND)


def test_odd_attributes_survive(tmp_path):
    data = sea()
    odd = {"yes": True, "words": ["a", "é"], "mixed": [1, "b"], "huge": 2**70, "a/b": "mer à 20°"}
    data.sst.attrs |= odd
    data.to_zarr(tmp_path / "input.zarr", consolidated=False)
    assert fill(tmp_path / "input.zarr", tmp_path / "out.nc") == 0
    with xr.open_dataset(tmp_path / "out.nc") as file:
        found = [file.sst.attrs[key] for key in ("yes", "words", "mixed", "huge", "a_b")]
    assert found == [1, '["a", "é"]', '[1, "b"]', str(2**70), "mer à 20°"]


def test_a_name_that_netcdf_forbids_is_refused(tmp_path, capsys):
    sea().rename(sst="(sst)").to_zarr(tmp_path / "input.zarr", consolidated=False)
    assert fill(tmp_path / "input.zarr", tmp_path / "out.nc") == 2
    assert "does not allow the name '(sst)'" in capsys.readouterr().err


@pytest.mark.slow
def test_only_an_earlier_result_is_replaced_and_only_when_asked(tmp_path):
    source, output = saved(sea(), tmp_path), tmp_path / "out.nc"
    assert [fill(source, output), fill(source, output)] == [0, 2]
    assert fill(source, source, "--overwrite") == 2
    assert fill(source, output, "--overwrite", "--ghrsst") == 0
    assert fill(source, output, "--overwrite", "--end", "2020-04-08") == 0
    with xr.open_dataset(output) as file:
        assert file.sst.sizes["time"] == 8


def test_a_large_store_is_copied_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "BLOCK_CELLS", 200_000)
    root = zarr.create_group(tmp_path / "store", attributes={"variables": '["v"]'})
    root.create_group("model")
    values = np.arange(70 * 300 * 310, dtype="f4").reshape(70, 300, 310)
    root.create_array("v", data=values, chunks=(16, 64, 64), dimension_names=("t", "y", "x"))
    import netCDF4

    tracemalloc.start()
    netcdf.convert(Location.parse(tmp_path / "store"), tmp_path / "out.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 4
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        np.testing.assert_array_equal(file["v"][:], values)


@pytest.mark.slow
def test_a_file_is_published_to_a_bucket(tmp_path, monkeypatch):
    source = saved(sea(), tmp_path)
    with s3_server() as s3:
        for key, value in s3.env.items():
            monkeypatch.setenv(key, value)
        assert fill(source, s3.url("runs/out.nc"), "--storage-options", s3.options_json) == 0
        assert s3.location().files() == ["runs/out.nc"]
        (tmp_path / "copy.nc").write_bytes(s3.location("runs/out.nc").read_bytes())
    with xr.open_dataset(tmp_path / "copy.nc") as file:
        assert float(abs(file.sst - sea().sst).mean()) < 0.5


@pytest.mark.slow
def test_variables_on_different_grids_and_times(tmp_path):
    sea().to_netcdf(tmp_path / "sst.nc")
    coarse = sea().isel(time=slice(2, None), lat=slice(0, None, 2)).rename(sst="other")
    coarse.to_netcdf(tmp_path / "other.nc")
    assert fill(tmp_path, tmp_path / "out.nc", "--var", "sst", "--var", "other") == 0
    with xr.open_dataset(tmp_path / "out.nc") as file:
        np.testing.assert_array_equal(
            file.other_flag == flag_values.OBSERVED, coarse.other.notnull()
        )
        assert file.sst.shape == (12, 14, 18)
    assert not complaints(tmp_path / "out.nc")
