"""A comparison as a table, as JSON, as a figure, and as a file of the hidden observations."""

import io
import json
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import xarray as xr

from xdineof.commands import display
from xdineof.commands.compare.scoring import ABOUT, BASELINES
from xdineof.commands.compare.trial import Trial
from xdineof.errors import InputError
from xdineof.output import cf, netcdf
from xdineof.output.contents import as_json
from xdineof.output.frame import frames
from xdineof.storage.locations import Location

SOURCE = "xdineof compare"
_FORMATS = {
    "rmse": "#.4g",
    "bias": "+.2g",
    "z": ".2f",
    "gradient": ".0%",
    "skill": "+.0%",
    "p": ".2g",
    "seconds": ".1f",
}


def _by_variable(comparison: xr.Dataset) -> Iterator[xr.Dataset]:
    """Yield each variable's scores, with the best method first."""
    whole = comparison if "variable" in comparison.dims else comparison.expand_dims("variable")
    for index in range(whole.sizes["variable"]):
        yield whole.isel(variable=index).sortby("rmse")


def as_text(comparison: xr.Dataset) -> str:
    lines = [f"Compared on {comparison.attrs['compared_on']}"]
    for of_variable in _by_variable(comparison):
        units = f", in {of_variable['units'].item()}" if of_variable["units"].item() else ""
        name, points, baseline = (
            of_variable[key].item() for key in ("variable", "points", "baseline")
        )
        rows = [["method", *("RMSE" if key == "rmse" else key for key in _FORMATS)]]
        for method in of_variable["method"].values:
            scores = (
                (of_variable[key].sel({"method": method}).item(), form)
                for key, form in _FORMATS.items()
            )
            rows.append(
                [str(method), *("-" if np.isnan(v) else format(v, form) for v, form in scores)]
            )
        lines += [
            "",
            f"{name}{units}, at {points:,} hidden observations",
            *display.table(rows),
            f"The skill is over {baseline}, and a p below 0.05 makes it significant.",
        ]
    lines.append("A z near 1 means honest errors. The gradient is the share that a fill keeps.")
    return "\n".join(map(display.printable, lines))


def as_data(comparison: xr.Dataset) -> dict[str, Any]:
    """Return strict JSON data. The last bin of distance is of cells without any data near."""
    variables = {
        of_variable["variable"].item(): {
            **{key: of_variable[key].item() for key in ("units", "baseline", "points")},
            "methods": {
                str(method): {
                    key: of_variable[key].sel({"method": method}).values
                    for key in (*ABOUT, "rmse_by_distance")
                }
                for method in of_variable["method"].values
            },
        }
        for of_variable in _by_variable(comparison)
    }
    whole = {
        "compared_on": comparison.attrs["compared_on"],
        "distances": comparison["distance"].values,
    }
    return dict(json.loads(as_json(whole | {"variables": variables})))


def _figure(comparison: xr.Dataset, trials: Sequence[Trial]) -> bytes:
    from matplotlib.figure import Figure

    from xdineof.commands.report import charts

    each = list(_by_variable(comparison))[:8]
    with charts.styled():
        figure = Figure((7.5, 4 * len(each)), layout="constrained")
        for axes, of_variable in zip(
            figure.subplots(len(each), squeeze=False)[:, 0], each, strict=True
        ):
            curves = of_variable["rmse_by_distance"].dropna("distance", how="all")
            for method in curves["method"].values:
                style = "s--" if method in BASELINES else "o-"
                axes.plot(curves.sel({"method": method}), style, markersize=4, label=method)
            ticks = [f"{d:g}+" if np.isfinite(d) else "no data" for d in curves["distance"].values]
            axes.set_xticks(range(len(ticks)), ticks)
            axes.set_xlabel(comparison["distance"].long_name.removeprefix("least number of "))
            axes.set_ylabel(f"RMSE {of_variable['units'].item()}"[:60], parse_math=False)
            axes.set_title(str(of_variable["variable"].item())[:80], parse_math=False)
            axes.set_ylim(bottom=0)
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=110, metadata={"Software": SOURCE})
    return buffer.getvalue()


def _hidden_set(comparison: xr.Dataset, trials: Sequence[Trial]) -> bytes:
    """`NAME` is the input that every method got, and `NAME_hidden` what was hidden from it."""
    dataset = xr.Dataset(attrs={"Conventions": cf.CONVENTIONS, **comparison.attrs})
    for trial, frame in zip(trials, frames([trial.series for trial in trials]), strict=True):
        name, orientation = trial.series.name, frame.orientation
        attrs = cf.value_attrs(name, trial.series.attrs)
        mapping = {k: v for k, v in frame.coordinate_attrs().items() if k == "grid_mapping"}
        # Each level is a variable of its own here.
        dataset = dataset.assign_coords(frame.coords.drop_vars(frame.level_dim or []).coords)
        for key, kept in ((name, ~trial.hidden), (f"{name}_hidden", trial.hidden)):
            cube = np.where(kept, trial.as_read, np.nan)[:, orientation.rows][
                ..., orientation.columns
            ]
            dataset[key] = frame.dims, orientation.transpose(cube), attrs | mapping, {"zlib": True}
    with tempfile.TemporaryDirectory() as folder:
        dataset.to_netcdf(path := Path(folder, "hidden.nc"), engine="netcdf4")
        return path.read_bytes()


class ComparisonForm(NamedTuple):
    render: Callable[[xr.Dataset, Sequence[Trial]], bytes]
    recognise: Callable[[IO[bytes]], bool]
    """Whether an existing file is an earlier one of this form."""


_FORMS = {
    "png": ComparisonForm(_figure, lambda file: SOURCE.encode() in file.read(512)),
    "nc": ComparisonForm(_hidden_set, lambda file: netcdf.source_in(file) == SOURCE),
    "json": ComparisonForm(
        lambda found, _: json.dumps(as_data(found)).encode(),
        lambda file: file.read(15) == b'{"compared_on":',
    ),
}


def form_of(target: Location) -> ComparisonForm:
    if (suffix := target.name.lower().rpartition(".")[2]) not in _FORMS:
        raise InputError(
            f"{target} names no known form; end it in .png for the figure, .json for the scores or "
            ".nc for the hidden observations"
        )
    return _FORMS[suffix]
