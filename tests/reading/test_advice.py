"""What messages advise is carried out, and must give the observations and harm nothing."""

import gzip
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xdineof
from reading.exports import QUICK, cloudy, field, tiff
from xdineof.reading import open_series

DATA = cloudy(field())


def shell(command, folder):
    for program in (part.split()[0] for part in command.split(" && ")):
        if not shutil.which(program):
            pytest.skip(f"needs {program}")
    subprocess.run(command, shell=True, cwd=folder, check=True, capture_output=True, input=b"")


def follow_advice(path):
    """Run the command that ends the refusal, and return the files that it made."""
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    with pytest.raises(xdineof.InputError) as refusal:
        xdineof.fill(path, **QUICK)
    shell(str(refusal.value).rpartition(" with: ")[2], path.parent)
    assert all(file.read_bytes() == content for file, content in before.items())
    return sorted(set(path.parent.iterdir()) - set(before))


def assert_has_the_data(path, expected):
    (series,) = open_series([str(path)], xdineof.Settings())
    got = series.values[tuple(slice(0, size) for size in series.shape)]
    assert_allclose(np.sort(got, None), np.sort(expected, None), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "making"),
    [
        ("a.zip", "python3 -m zipfile -c a.zip a.nc"),
        ("a.7z", "7z a a.7z a.nc"),
        ("a.tar", "cp a.nc b.nc && tar -cf a.tar a.nc b.nc && rm b.nc"),
        ("a.tar.gz", "cp a.nc b.nc && tar -czf a.tar.gz a.nc b.nc && rm b.nc"),
        ("a.nc.xz", "xz -k a.nc"),
        ("a.nc.zst", "zstd a.nc"),
        ("a.nc.Z", "compress -c a.nc > a.nc.Z"),
        ("a.cdl", "ncdump -p 9 a.nc > a.cdl"),
        ("a.grb", "cdo -f grb -b P24 copy a.nc a.grb"),
    ],
)
def test_archives_text_and_grib(tmp_path, name, making):
    data = DATA.assign_coords(
        lat=DATA.lat.assign_attrs(units="degrees_north"),
        lon=DATA.lon.assign_attrs(units="degrees_east"),
    )
    data.to_netcdf(tmp_path / "a.nc", encoding={"time": {"dtype": "f8"}, "v": {"_FillValue": -999}})
    shell(making, tmp_path)
    (tmp_path / "a.nc").unlink()
    made = follow_advice(tmp_path / name)[0]
    assert_has_the_data(made, DATA.values)


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        *(("a.jp2", "JP2OpenJPEG -co REVERSIBLE=YES -co QUALITY=100"), ("a.png", "PNG")),
        *(("a.img", "HFA"), ("a.pix", "PCIDSK"), ("a.ntf", "NITF"), ("a.gpkg", "GPKG")),
        *(("a.asc", "AAIGrid"), ("a.grd", "GSBG"), ("a.vrt", "VRT"), ("a.bil", "EHdr")),
        ("a.hdf", "HDF4Image"),
    ],
)
def test_rasters(tmp_path, name, driver):
    image = np.rint(1000 * field()[0].values).astype("u2")
    tiff(tmp_path / "a.tif", image)  # The advice must not overwrite this namesake.
    shell(f"gdal_translate -of {driver} a.tif {name}", tmp_path)
    (made,) = [path for path in follow_advice(tmp_path / name) if path.suffix in (".tif", ".nc")]
    assert_has_the_data(made, image)


def test_a_zipped_raster(tmp_path):
    (tmp_path / "a.asc.gz").write_bytes(
        gzip.compress(
            b"ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value 7\n1 2\n7 4\n"
        )
    )
    assert_has_the_data(follow_advice(tmp_path / "a.asc.gz")[-1], [1, 2, 4, np.nan])


def test_pages_of_a_tiff(tmp_path):
    for image in DATA[:2]:
        tiff(tmp_path / "a.tif", image, append_subdataset=(tmp_path / "a.tif").exists())
    for made, image in zip(follow_advice(tmp_path / "a.tif"), DATA[:2], strict=True):
        assert_has_the_data(made, image.values)


def test_images_that_lost_their_hours_are_not_merged(tmp_path):
    times = pd.date_range("2020-04-01", periods=8, freq="min")
    for time, image in zip(times, DATA, strict=True):
        image.drop_vars("time").to_netcdf(tmp_path / f"v_{time:%Y%m%d_at_%H%M}.nc")
    with pytest.raises(xdineof.InputError, match=r"8 share a date.*; give them their times of day"):
        xdineof.fill(tmp_path, **QUICK)
    assert (xdineof.fill(tmp_path, date_pattern="%Y%m%d_at_%H%M", **QUICK).time == times).all()
