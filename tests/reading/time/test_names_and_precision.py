"""Products' names, --date-pattern, and times in float32."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from reading.samples import in_memory, labels, observations, read, saved
from xdineof import InputError
from xdineof.conventions import references
from xdineof.reading.time.file_names import from_name, read_name


def stamp(text):
    return text and np.datetime64(text, "ms").astype(int)


def named(folder, *names):
    image = observations(1, 2, 2).isel(time=0, drop=True)
    for name in names:
        saved(image, folder / f"{name}.nc")
    return folder


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("LC08_L2SP_044034_20200105_20200823_02_T1_ST_B10.TIF", "2020-01-05"),
        ("LT05_L1TP_201203_19900105_20200823_02_T1_B4.TIF", "1990-01-05"),
        ("LC09_CU_003009_20220105_20220109_02_SR_B4.TIF", "2022-01-05"),
        ("LC82012032020005LGN00_B4.TIF", "2020-01-05"),
        ("MOD11A1.A2020005.h08v05.061.2020010112345.nc", "2020-01-05"),
        ("VNP10.A2020005.1842.002.2020366112345.nc", "2020-01-05T18:42"),
        ("MOD13Q1.061__250m_16_days_NDVI_doy2020017_aid0001.tif", "2020-01-17"),
        ("MOD11A1.061_LST_Day_1km_doy2020017000000_aid0001.tif", "2020-01-17"),
        ("HLS.S30.T10SEG.2020005T185751.v2.0.B04.tif", "2020-01-05T18:57:51"),
        ("S2A_MSIL2A_20200105T185751_N0500_R113_T10SEG_20230405T205959", "2020-01-05T18:57:51"),
        ("S2A_OPER_PRD_MSIL1C_PDMC_20160309T041843_R113_V20160105T185751_2", "2016-01-05T18:57:51"),
        ("S3A_OL_2_WFR____20200105T100000_20200105T100400_20200106T180000", "2020-01-05T10:02"),
        ("S1A_IW_GRDH_1SDV_20200105T100000_20200105T100030_030664.tif", "2020-01-05T10:00:15"),
        ("OR_ABI-L2-LSTC-M6_G16_s20200051201216_e20200051203589_c2020005", "2020-01-05T12:01:21"),
        ("JRR-AOD_npp_s202001051201216_e202001051203589_c202001061300000", "2020-01-05T12:01:21"),
        ("3B-HHR.MS.MRG.3IMERG.20200105-S003000-E005959.0030.V06B.nc", "2020-01-05T00:30"),
        ("dt_global_allsat_phy_l4_20200105_20200726.nc", "2020-01-05"),
        ("AQUA_MODIS.20200101_20200201.L3m.R32.nc", "2020-01-16T12:00"),
        ("A20030012003031.L3m_MO_SST.nc", "2003-01-16"),
        ("mercator_gl12_mean_20200105_R20200115.nc", "2020-01-05"),
        ("created_20230101_sst_20200304.nc", "2020-03-04"),
        ("ice_conc_nh_polstere-100_multi_202001051200.nc", "2020-01-05T12:00"),
        ("NDVI_2020-01-01_to_2020-01-01", "2020-01-01"),
    ],
)
def test_the_names_of_common_products(name, expected):
    assert from_name(f"downloads/{name}") == stamp(expected)
    assert not read_name(name).others


def test_landsat_scenes_are_dated_by_their_acquisition(tmp_path):
    dates = ["20200105_20200823", "20200121_20200823", "20200206_20201016"]
    series = read(named(tmp_path, *(f"LC08_L2SP_044034_{both}_02_T1_ST_B10" for both in dates)))
    assert labels(series) == ["2020-01-05", "2020-01-21", "2020-02-06"]


@pytest.mark.parametrize(
    "dates",
    [
        ["20200105_20200823", "20200121_20200823"],
        ["20200105_20200108", "20200121_20200124"],
        ["20200105_20200107", "20200106_20200108", "20200107_20200109"],
        ["20200105_20230101", "20200106_20230101"],
        ["20200105_x_20200110", "20200106_x_20200111"],
        ["2020005_20200823", "2020006_20200823"],
    ],
)
def test_two_dates_that_are_no_period_need_a_pattern(tmp_path, dates):
    named(tmp_path, *(f"lake_{both}" for both in dates))
    with pytest.raises(InputError, match=r"unclear which date .*2020-01-05.* --date-pattern"):
        read(tmp_path)
    pattern = "lake_%Y%j_" if dates[0][7] == "_" else "_%Y%m%d_"
    assert labels(read(tmp_path, date_pattern=pattern))[0] == "2020-01-05"


@pytest.mark.parametrize(
    ("dates", "middle"),
    [
        (["20200101_20200131", "20200301_20200331"], "2020-01-16"),
        (["20201218_20201225", "20201226_20201231", "20210101_20210108"], "2020-12-21T12:00"),
        (["20200101T1000_20200101T1010", "20200105T1000_20200105T1020"], "2020-01-01T10:05"),
    ],
)
def test_periods_are_dated_by_their_middle(tmp_path, dates, middle):
    assert labels(read(named(tmp_path, *(f"chl_{both}" for both in dates))))[0] == middle


@pytest.mark.parametrize(
    ("pattern", "name", "expected"),
    [
        ("_????????_%Y%m%d", "x_20200823_20200105.nc", "2020-01-05"),
        ("%Y%m%d_%Y%m%d", "x_20200105_20200107.nc", "2020-01-06"),
        ("%Y%m%d-%d", "x_20200105-07.nc", "2020-01-06"),
        ("%d.%m.%y", "sst 05.01.98.nc", "1998-01-05"),
        ("%d%b%Y_%Hh%M", "sst_05JAN2020_06h30.nc", "2020-01-05T06:30"),
        ("%B %Y", "March 2020.nc", "2020-03-01"),
        ("%Y", "ndvi_120195_2019.nc", "2019-01-01"),
        ("%Y%m%d", "20200105090000-JPL.nc", "2020-01-05"),
        ("y%Y*d%j", "y2020_v2_d060.nc", "2020-02-29"),
        ("%Y/%j/", "archive/2020/005/sst.nc", "2020-01-05"),
        ("%Y/sst_%Y%m%d", "archive/2020/sst_20200305.nc", "2020-03-05"),
        ("(%Y+%m)", "a(2020+03).nc", "2020-03-01"),
        ("%Y%m%d", "20200105/sst.nc", None),
        ("%Y%m%d", "20200231.nc", None),
        ("a*" * 90 + "%Y", "a" * 250, None),
    ],
)
def test_patterns(pattern, name, expected):
    assert from_name(name, pattern) == stamp(expected)


@pytest.mark.parametrize(
    "pattern", ["", "*", "YYYYMMDD", "%m%d", "%Y%d", "%Y%Q", "%Y%", "%Y" * 101]
)
def test_faulty_patterns_are_refused(pattern):
    with pytest.raises(InputError, match=r"--date-pattern .*; write it as"):
        in_memory(observations(), date_pattern=pattern)


def test_a_name_that_the_pattern_does_not_fit_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"b_20200106.nc has no date like 'a_%Y%m%d'"):
        read(named(tmp_path, "a_20200105", "b_20200106"), date_pattern="a_%Y%m%d")


def test_a_pattern_overrules_the_times_in_single_images(tmp_path, caplog):
    for day in (3, 4):
        saved(observations(1), tmp_path / f"0{day}-05-2021.nc")
    assert labels(read(tmp_path, date_pattern="%d-%m-%Y")) == ["2021-05-03", "2021-05-04"]
    assert "takes the place of the times" in caplog.text


def test_folders_date_their_files_unless_there_is_only_one(tmp_path):
    named(tmp_path / "a", "S2A_10SEG_20200101_0_L2A/B04", "2020/006/B04")
    assert labels(read(tmp_path / "a")) == ["2020-01-01", "2020-01-06"]
    assert labels(read(named(tmp_path / "order_20240101", "first", "second"))) == ["0", "1"]


def in_float32(days):
    time = "time", np.float32(days), {"units": "days since 0001-01-01"}
    return observations(len(days)).assign_coords(time=time)


@pytest.mark.parametrize("decoded", [False, True])
def test_times_that_float32_rounded_together_are_named(decoded, caplog):
    data = in_float32(731582 + np.arange(48) / 48)
    if decoded:
        data = xr.decode_cf(data, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True))
    with pytest.raises(InputError, match=r"float32, whose precision there is 1\.5 h") as refusal:
        in_memory(data)
    assert "--duplicate-times" not in str(refusal.value)
    in_memory(data, duplicate_times="mean")
    assert [record.levelname for record in caplog.records if "float32" in record.message] == [
        "WARNING"
    ]


def test_float32_is_named_only_where_it_matters(caplog):
    in_memory(in_float32(731582 + np.arange(6) / 8))
    assert not caplog.records
    in_memory(in_float32(731582 + np.arange(6) / 12))
    assert "are rounded: they are stored as float32" in caplog.text
    with pytest.raises(InputError, match="the data; merge them with --duplicate-times"):
        in_memory(in_float32([1, 2, 2]))


@pytest.mark.parametrize(
    ("path", "pattern", "expected"),
    [
        (r"C:\download_20240301\sst_20200105.nc", None, "2020-01-05"),
        (r"C:\download_20240301\sst_20200105.nc", "_%Y%m%d", "2020-01-05"),
        (r"C:\download_20240301\daily\sst.nc", None, None),
        (r"C:\sst\2020\01\05\sst.nc", None, "2020-01-05"),
        (r"C:\sst\2020\005\sst.nc", "%Y/%j/", "2020-01-05"),
    ],
)
def test_on_windows_backslashes_part_the_folders(path, pattern, expected, monkeypatch):
    monkeypatch.setattr(references, "os", SimpleNamespace(sep="\\"))
    assert from_name(path, pattern) == stamp(expected)
