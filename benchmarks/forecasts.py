"""Score forecasts of 1 to 3 days against persistence of the last analysis.

    python benchmarks/forecasts.py RECORD [--var NAME] [--log] [--ends N] [--method NAME]

The record is cut off at end dates spread over its second half, and each part is filled with
`forecast`. Both the forecast and the analysis of the last image are scored on the observations of
the following days. z is the RMS of each miss over its predicted size, and 1 is honest.
"""

import argparse

import numpy as np
import xarray as xr

import xdineof

LEADS = (1, 2, 3)
DAY = np.timedelta64(1, "D")


def end_dates(data, count):
    """Spread evenly over the dates that have observations, as do all the days to be forecast."""
    seen = data.time.values[data.notnull().any(set(data.dims) - {"time"}).values]
    later = seen[len(seen) // 2 :]
    usable = later[np.all([np.isin(later + lead * DAY, seen) for lead in LEADS], axis=0)]
    if len(usable) < count:
        raise SystemExit(f"only {len(usable)} dates have daily images after them; lower --ends")
    return usable[np.rint(np.linspace(0, len(usable) - 1, count)).astype(int)]


def sums(data, end, log, method):
    """For each lead: the count, and the summed squares of both misses and of z."""
    options = {"log": log, "method": method, "step": "1d", "forecast": f"{LEADS[-1]}d"}
    result = xdineof.fill(data.sel(time=slice(end)), **options)
    scale = np.log10 if log else np.asarray
    values, error = result[data.name], result[f"{data.name}_error"]
    last, rows = scale(values.sel(time=end).values), []
    for time in (end + lead * DAY for lead in LEADS):
        truth = scale(data.where(data > 0 if log else True).sel(time=time).values)
        miss = scale(values.sel(time=time).values) - truth
        z = miss / np.hypot(error.sel(time=time).values, error.noise_std)
        known = np.isfinite(miss)
        rows.append([known.sum(), *(np.sum(x[known] ** 2) for x in (miss, last - truth, z))])
    return np.array(rows, float)


def figures(total):
    """The RMSE of the forecast and of persistence, and z."""
    return np.sqrt(total[..., 1:] / total[..., :1])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("record", help="a NetCDF file of daily images along `time`")
    parser.add_argument("--var", default="sst")
    parser.add_argument("--log", action="store_true")
    parser.add_argument("--ends", type=int, default=10, help="how many end dates")
    parser.add_argument("--method", default="auto")
    args = parser.parse_args()
    data, each = xr.load_dataset(args.record)[args.var], []
    print(f"{'':12}{'forecast':>10}{'persistence':>13}{'z':>7}")
    row = "{:12}{:10.4f}{:13.4f}{:7.2f}".format
    for end in end_dates(data, args.ends):
        each.append(sums(data, end, args.log, args.method))
        print(row(str(end)[:10], *figures(each[-1].sum(axis=0))), flush=True)
    for lead, own in zip(LEADS, np.swapaxes(each, 0, 1), strict=True):
        wins = np.count_nonzero(own[:, 1] < own[:, 2])
        print(row(f"day {lead}", *figures(own.sum(axis=0))), f" better on {wins} of {len(own)}")


if __name__ == "__main__":
    main()
