"""Write a simulated archive of about the size of the Adriatic record of Alvera-Azcárate et al.

python benchmarks/archive.py OUT.nc
"""

import sys

from xdineof.simulation import cloudy_sea

if __name__ == "__main__":
    sea = cloudy_sea((105, 280, 360))
    sea["mask"] = sea.truth[0].notnull().drop_vars("time").drop_attrs().astype("f4")
    gaps = {name: {"_FillValue": -9999.0, "missing_value": -9999.0} for name in ("sst", "truth")}
    # The Fortran program leaves the mean out of its result if the mask's fill value is NaN.
    others = {"mask": {"_FillValue": None}, "time": {"dtype": "f8"}}
    sea.to_netcdf(sys.argv[1], encoding=gaps | others)
