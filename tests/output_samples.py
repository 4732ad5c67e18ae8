"""Small simulated inputs in the layouts that an output must cope with, and a quick fill."""

import numpy as np
import xarray as xr

from xdineof.cli import main
from xdineof.simulation import cloudy_sea

QUICK = ["--method", "dineof", "--filter-alpha", "0", "--max-modes", "3", "--quiet"]


def sea(shape=(12, 14, 18)) -> xr.Dataset:
    return cloudy_sea(shape, cover=0.35)[["sst"]]


def saved(data: xr.Dataset, folder) -> str:
    data.to_netcdf(path := folder / "input.nc")
    return str(path)


def fill(source, output, *flags) -> int:
    return main(["fill", str(source), "-o", str(output), *QUICK, *map(str, flags)])


def turned(data):
    """Time last, north to south, east to west, and under other names."""
    backwards = slice(None, None, -1)
    data = data.isel(lat=backwards, lon=backwards).transpose("lon", "lat", "time")
    return data.rename(lat="latitude", lon="longitude", time="date")


def curvilinear(data):
    north, east = xr.broadcast(data.lat, data.lon)
    coords = {
        "lat": (("y", "x"), (north + 0.1 * (east - 10)).values, {"units": "degrees North"}),
        "lon": (("y", "x"), east.values, {"units": "degrees East"}),
    }
    return data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x").assign_coords(coords)


def projected(data):
    data = data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    for dim in "yx":
        attrs = {"units": "m", "standard_name": f"projection_{dim}_coordinate", "axis": dim.upper()}
        data[dim] = (dim, 4000.0 * np.arange(data.sizes[dim]), attrs)
    data["crs"] = (), 0, {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": "10.0",
        "latitude_of_projection_origin": 52.0,
        "false_easting": 0.0,
        "false_northing": 0.0,
    }  # fmt: skip
    data["sst"] = data.sst.assign_attrs(grid_mapping="crs")
    return data


def stations(data):
    table = data.isel(lat=slice(0, None, 2), lon=slice(0, None, 2)).stack(station=["lat", "lon"])
    table = table.reset_index("station")
    return table.assign_coords(name=("station", [f"bouée {n}" for n in range(table.station.size)]))


def days_360(data):
    times = xr.date_range("2001-02-25", periods=data.time.size, calendar="360_day", use_cftime=True)
    return data.assign_coords(time=times)


LAYOUTS = {
    "plain": lambda data: data,
    "turned": turned,
    "curvilinear": curvilinear,
    "projected": projected,
    "stations": stations,
    "unplaced_stations": lambda data: stations(data).drop_vars(["lat", "lon"]),
    "360_day": days_360,
    "bare": lambda data: data.drop_vars(["lat", "lon", "time"]).rename(
        time="image", lat="y", lon="x"
    ),
    "level": lambda data: data.expand_dims(depth=[2.0], axis=1).assign_coords(
        depth=("depth", [2.0], {"units": "m", "positive": "down", "standard_name": "depth"})
    ),
}
