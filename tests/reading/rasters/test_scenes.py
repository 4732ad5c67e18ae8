"""Scenes that come as one file for each layer."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from geotiffs import canonical, counts, write_daily, write_tiff
from reading.samples import read, whole
from xdineof import InputError

LANDSAT = "LC08_L2SP_042034_2020010{{}}_20200823_02_T1_{}.TIF"
PRODUCTS = {
    "landsat": (LANDSAT, "ST_B10", "QA_PIXEL"),
    "hls": ("HLS.L30.T10SEG.202000{{}}T184500.v2.0.{}.tif", "B04", "Fmask"),
    "appeears": ("MOD11A1.061_{}_doy202000{{}}_aid0001.tif", "LST_Day_1km", "QC_Day"),
    "sentinel": ("S2A_10SEG_2020010{{}}_0_L2A/{}.tif", "B04", "SCL"),
    "folders": ("{}/2020-01-0{{}}.tif", "ndvi", "qa"),
    "ending": ("ndvi_2020010{{}}{}.tif", "", "_qa"),
}


def write_scenes(folder, form, layer, flags):
    images, quality = counts(), (counts(seed=1) % 4).astype("u2")
    write_daily(folder, images, form.format(layer), nodata=-3000)
    write_daily(folder, quality, form.format(flags))
    return images, quality


@pytest.mark.parametrize(("form", "layer", "flags"), PRODUCTS.values(), ids=PRODUCTS)
def test_the_flags_of_a_scene_are_found_beside_it(tmp_path, form, layer, flags):
    images, quality = write_scenes(tmp_path, form, layer, flags)
    assert_array_equal(whole(read(tmp_path)), canonical(images))
    series = read(tmp_path, var=layer or "ndvi", keep_where=f"{flags.strip('_')} < 2")
    assert_array_equal(whole(series), canonical(np.where(quality < 2, images, -3000)))


def test_one_layer_of_several_has_to_be_chosen(tmp_path):
    write_scenes(tmp_path, LANDSAT, "ST_B10", "QA_PIXEL")
    write_daily(tmp_path, red := counts(seed=2), LANDSAT.format("SR_B4"), nodata=-3000)
    with pytest.raises(InputError, match=": SR_B4, ST_B10; choose with --var"):
        read(tmp_path)
    with pytest.raises(InputError, match=r"no variable 'SR_B5'.*did you mean 'SR_B4'"):
        read(tmp_path, var="SR_B5")
    assert_array_equal(whole(read(tmp_path, var="SR_B4")), canonical(red))


def test_a_glob_of_the_data_finds_flags_and_a_change_in_them_shows(tmp_path):
    images, quality = write_scenes(tmp_path, LANDSAT, "ST_B10", "QA_PIXEL")
    before = read(tmp_path / "*B10.TIF", keep_where="QA_PIXEL == 0")
    assert before.name == "ST_B10"
    assert_array_equal(whole(before), canonical(np.where(quality == 0, images, -3000)))
    write_tiff(tmp_path / LANDSAT.format("QA_PIXEL").format(2), quality[1].astype("u4"))
    after = read(tmp_path / "*B10.TIF", keep_where="QA_PIXEL == 0")
    assert list(map(str.__eq__, before.stamps, after.stamps)) == [True, False, True, True]


def test_the_flags_of_another_scene_never_stand_in(tmp_path):
    _, quality = write_scenes(tmp_path, LANDSAT, "ST_B10", "QA_PIXEL")
    own = tmp_path / LANDSAT.format("QA_PIXEL").format(2)
    own.rename(own.with_name(own.name.replace("LC08", "LC09")))
    with pytest.raises(InputError, match=r"20200102\S+ST_B10\.TIF .*QA_PIXEL"):
        read(tmp_path, var="ST_B10", keep_where="QA_PIXEL == 0")
    write_tiff(own, quality[1], crs="EPSG:32634")
    with pytest.raises(InputError, match=r"goes with \S+QA_PIXEL\.TIF, which is on another grid"):
        read(tmp_path, var="ST_B10", keep_where="QA_PIXEL == 0")


def test_files_named_after_something_else_are_taken_with_a_warning(tmp_path, caplog):
    assert read(write_daily(tmp_path, counts()), var="evi").name == "evi"
    assert "Taking evi from files that are named after ndvi" in caplog.text


def test_stacks_of_one_year_are_layers_too(tmp_path):
    images, days = counts(), [f"2020-01-0{day}" for day in range(1, 5)]
    for name, bands in (("ndvi", images), ("evi", images[::-1]), ("qa", images % 2)):
        write_tiff(tmp_path / f"{name}_2020.tif", bands, days, nodata=-3000)
    with pytest.raises(InputError, match=": evi, ndvi; choose with --var"):
        read(tmp_path)
    series = read(tmp_path, var="ndvi", keep_where="qa == 1")
    assert_array_equal(whole(series), canonical(np.where(images % 2, images, -3000)))
    write_tiff(tmp_path / "qa_2020.tif", images % 2, days[::-1])
    with pytest.raises(InputError, match="which has other dates"):
        read(tmp_path, var="ndvi", keep_where="qa == 1")


def test_flags_alone_are_never_taken_for_their_variable(tmp_path):
    with pytest.raises(InputError, match=r"no variable 'ST_B10'.*choose from: QA_PIXEL"):
        read(write_daily(tmp_path, counts(), LANDSAT.format("QA_PIXEL")), var="ST_B10")


def test_scenes_are_told_apart_by_the_date_pattern(tmp_path):
    images, _ = write_scenes(tmp_path, "{}-0{{}}JAN20.tif", "lai", "qc")
    series = read(tmp_path, date_pattern="-%d%b%y")
    assert (series.name, series.time.label(3)) == ("lai", "2020-01-04")
    assert_array_equal(whole(series), canonical(images))
