"""Input, update, validation and output read units alike."""

import numpy as np
import pytest
import xarray as xr

from xdineof import InputError, Settings
from xdineof.commands.retention.likeness import other_meaning
from xdineof.commands.validate.units import conversion
from xdineof.conventions.conversion import linear_conversion
from xdineof.conventions.units import comparable, temperature_scale
from xdineof.output import cf
from xdineof.reading import open_series


def written(folder, *units):
    paths = [str(folder / f"{day}.nc") for day in range(len(units))]
    for day, (path, text) in enumerate(zip(paths, units, strict=True)):
        time = [np.datetime64("2020-01-01", "ns") + np.timedelta64(day, "D")]
        coords = {"time": time, "lat": [0.0, 1.0], "lon": [0.0, 1.0]}
        xr.DataArray(np.ones((1, 2, 2)), coords, name="v", attrs={"units": text}).to_netcdf(path)
    return paths


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *(("degC", text) for text in ("deg. C", "Celcius", "ºC", "℃", "Â°C", "degrees  C", "oC")),
        ("K", "deg. Kelvin"),
        ("degF", "Fahrenheit"),
        ("psu", "PSS78"),
        ("1", "n/a"),
        ("mg m-3", "mg/m³"),
        ("mg m^-3", "µg/L"),
    ],
)
def test_spellings_agree_everywhere(tmp_path, caplog, ours, theirs):
    paths = written(tmp_path, ours, theirs)
    assert len(open_series(paths, Settings())[0].time) == 2
    old, new = (open_series([path], Settings())[0] for path in paths)
    assert other_meaning(new, old) is None
    assert conversion(theirs, ours, "the buoy") == (1, 0)
    assert "nothing is converted" not in caplog.text
    stored = cf.value_attrs("v", new.attrs)
    assert comparable(stored["units"]) == comparable(ours)
    assert ("units_metadata" in stored) == (ours in ("degC", "K", "degF"))


@pytest.mark.parametrize(("ours", "theirs"), [("degC", "K"), ("K", "µK"), ("mg m-3", "mg/l")])
def test_other_units_differ_everywhere(tmp_path, caplog, ours, theirs):
    paths = written(tmp_path, ours, theirs)
    with pytest.raises(InputError, match="where the others have"):
        open_series(paths, Settings())
    old, new = (open_series([path], Settings())[0] for path in paths)
    assert "has the units" in other_meaning(new, old)
    assert conversion(theirs, ours, "it") != (1, 0) or "nothing is converted" in caplog.text


@pytest.mark.parametrize("text", ["K²", "1/K", "K-1", "degC/day", "%C", "mK", "degrees", ""])
def test_no_temperature(text):
    assert temperature_scale(text) is None


def test_water_boils():
    factor, offset = conversion("deg. F", "degC", "it")
    assert 212 * factor + offset == pytest.approx(100)


@pytest.mark.parametrize(
    ("theirs", "ours", "factor"),
    [
        ("Mg m-2", "kg m-2", 1000),
        ("mg m-2", "kg m-2", 1e-6),
        ("uM", "mmol m-3", 1),
        ("µM", "µm", None),
        ("nM", "umol/L", 1e-3),
        ("MW m-2", "mW/m2", 1e9),
        ("CM/S", "ms-1", 0.01),
        ("W/M2", "W m^-2", 1),
        ("kt", "meters per second", 1852 / 3600),
        ("mb", "PA", 100),
        ("deg. F/day", "K d-1", 5 / 9),
        ("0.01%", "1", 1e-4),
        ("g/kg", "ppm", 1000),
        ("Hz", "s", None),
        ("degree", "1", None),
        ("days since 2000-01-01", "s", None),
    ],
)
def test_conversions(theirs, ours, factor):
    assert linear_conversion(theirs, ours) == (factor and (pytest.approx(factor), 0))
