"""Series of means as CSV, NetCDF or a plot, and how to recognise each."""

import csv
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdineof.commands.average.periods import Periods
from xdineof.output import cf, levels, netcdf
from xdineof.reading import TimeAxis
from xdineof.version import __version__
from xdineof_tasks.ensembles import lognormal

SIGNATURE = "xdineof average"
HEADER = ("time", "variable", "mean", "standard_error", "units")
MOST_PANELS = 12


@dataclass(frozen=True, eq=False)
class Mean:
    name: str
    attrs: dict[str, Any]
    """Those of the variable in the store."""
    periods: Periods
    values: np.ndarray
    errors: np.ndarray
    coverage: np.ndarray | None = None
    """The share of the region that has values, if the store may have empty cells."""
    level: tuple[levels.Stack, xr.Variable] | None = None
    """For one of several levels: them all, and its own coordinate."""
    log: bool = False
    grid: xr.Dataset | None = None
    """The coordinates of maps, whose values are (period, row, column)."""
    grid_dims: tuple[str, ...] = ()

    @property
    def time(self) -> TimeAxis:
        return self.periods.starts

    def is_partial(self) -> np.ndarray:
        """Tell the periods in which any cell was left empty."""
        assert self.coverage is not None
        return np.asarray((self.coverage < 1).reshape(len(self.time), -1).any(axis=1))

    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the range of two standard errors."""
        if self.log:
            return lognormal.band(self.values, self.errors, 2)
        return self.values - 2 * self.errors, self.values + 2 * self.errors

    @property
    def units(self) -> str:
        return str(self.attrs.get("units", ""))


def _inert(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, also after another separator."""
    text = " ".join(text.replace(";", " ").split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def _labels(time: TimeAxis) -> list[str]:
    """All in one form, since readers infer a column's format from its first date."""
    labels = [time.label(i) for i in range(len(time))]
    if time.calendar is None:
        return labels
    clocks = [label.partition("T")[2] for label in labels]
    zeros = "00:00:00.000"[: max(map(len, clocks))]
    return [
        label + ("T" if zeros and not clock else "") + zeros[len(clock) :]
        for label, clock in zip(labels, clocks, strict=True)
    ]


def as_csv(means: Sequence[Mean], region: str = "") -> bytes:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    has_periods = means[0].periods.ends is not None
    has_coverage = any(mean.coverage is not None for mean in means)
    writer.writerow(HEADER + ("coverage",) * has_coverage + ("images",) * has_periods)
    for mean in means:
        name, units = _inert(mean.name), _inert(mean.units)
        images = mean.periods.images
        for t, time in enumerate(_labels(mean.time)):
            value, error = mean.values[t], mean.errors[t]
            figures = ("", "") if np.isnan(value) else (f"{value:.8g}", f"{error:.5g}")
            coverage = () if mean.coverage is None else (f"{mean.coverage[t]:.5g}",)
            writer.writerow((time, name, *figures, units, *coverage, *[images[t]] * has_periods))
    return stream.getvalue().encode(errors="replace")


def _time_variables(periods: Periods) -> dict[str, xr.Variable]:
    """A period is dated by its start, and has bounds and a count of images."""
    time = periods.starts
    clock = cf.encoded_time(cf.time_coordinate(time, time.dim), time)
    if periods.ends is None:
        return {time.dim: clock}
    ends = TimeAxis.from_days(time.dim, periods.ends, time.calendar)
    edges = np.column_stack(
        [clock.values, cf.encoded_time(cf.time_coordinate(ends, time.dim), ends)]
    )
    clock.attrs["bounds"] = f"{time.dim}_bounds"
    count = {"long_name": "number of images in the period", "units": "1"}
    return {
        time.dim: clock,
        f"{time.dim}_bounds": xr.Variable((time.dim, "bounds"), edges),
        f"{time.dim}_images": xr.Variable(time.dim, periods.images.astype("i4"), count),
    }


def _variables(mean: Mean) -> dict[str, xr.Variable]:
    name, dims = mean.name, (mean.time.dim, *mean.grid_dims)
    kept = {k: v for k, v in mean.attrs.items() if k.startswith(("units", "standard_name"))}
    about = (
        f"{'' if mean.grid_dims else 'area-weighted '}mean of {mean.attrs.get('long_name', name)}"
    )
    error = cf.difference_attrs(f"standard error of the {about}", kept, log=False)
    if "standard_name" in kept:
        error["standard_name"] = f"{kept['standard_name']} standard_error"
    over = ["area"] * (not mean.grid_dims) + [mean.time.dim] * (mean.periods.ends is not None)
    methods = {"long_name": about, "cell_methods": " ".join(f"{dim}: mean" for dim in over)}
    arrays = {
        name: (mean.values, kept | methods | {"ancillary_variables": f"{name}_error"}),
        f"{name}_error": (mean.errors, error),
    }
    if mean.coverage is not None:
        share = {"long_name": f"share of the cells in which {name} has values", "units": "1"}
        arrays[f"{name}_coverage"] = mean.coverage, share
    mapping = {k: v for k, v in mean.attrs.items() if k == "grid_mapping" and mean.grid_dims}
    return {
        # The maps of stations have one row, which is no dimension.
        key: xr.Variable(dims, values[:, 0] if len(dims) == 2 else values, attrs | mapping)
        for key, (values, attrs) in arrays.items()
    }


def as_dataset(means: Sequence[Mean], region: str) -> xr.Dataset:
    """With its times still encoded."""
    variables: dict[str, xr.Variable] = {}
    coords: dict[Any, xr.Variable] = {}
    for mean in means:
        variables |= _time_variables(mean.periods) | _variables(mean)
        coords |= mean.grid.variables if mean.grid is not None else {}
    attrs = {
        "Conventions": cf.CONVENTIONS,
        "title": f"Means over {region}",
        "source": SIGNATURE,
        "history": f"averaged by xdineof {__version__}",
        "xdineof_version": __version__,
    }
    return _along_levels(xr.Dataset(variables, coords, attrs), means)


def _along_levels(dataset: xr.Dataset, means: Sequence[Mean]) -> xr.Dataset:
    """Levels that have no mean, while another variable's have, are missing."""
    stacks = {mean.level[0].variable: mean.level[0] for mean in means if mean.level}
    for stack in stacks.values():
        own = {m.name: m.level[1] for m in means if m.level and m.level[0] == stack}
        names = [name for name in stack.names if name in own]
        coord = xr.Variable.concat([own[name] for name in names], stack.dim)
        keys = [str(key) for key in dataset.data_vars if levels.slot_of([stack], str(key))]
        part = dataset[keys].assign_coords({stack.dim: coord})
        part = levels.stack_dataset(part, [replace(stack, axis=1, names=names)])
        dataset = dataset.drop_vars(keys).merge(part, join="outer", compat="no_conflicts")
    return dataset


def as_netcdf(means: Sequence[Mean], region: str) -> bytes:
    dataset = as_dataset(means, region)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "means.nc")
        whole = [name for name, each in dataset.variables.items() if not each.isnull().any()]
        encoding = {name: {"_FillValue": None} for name in whole}
        dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)
        return path.read_bytes()


def as_png(means: Sequence[Mean], region: str) -> bytes:
    import matplotlib
    from matplotlib.dates import ConciseDateFormatter
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    stream = io.BytesIO()
    literal: Any = {
        "text.parse_math": False,
        "text.usetex": False,
        "axes.formatter.useoffset": False,
    }
    with matplotlib.rc_context(literal), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(9, 1 + 2.8 * len(means)), layout="constrained")
        figure.suptitle(f"Mean over {_short(region, 80)}")
        for mean, axes in zip(means, figure.subplots(len(means), squeeze=False)[:, 0], strict=True):
            time = mean.time
            dated = time.values.dtype == "datetime64[ns]"
            x = time.values if dated else time.days
            axes.fill_between(x, *mean.band(), alpha=0.3, linewidth=0, label="two standard errors")
            axes.plot(x, mean.values, linewidth=1.2, marker="." * (len(x) <= 60), label="mean")
            axes.set_ylabel(_short(mean.name, 24) + (mean.units and f" ({_short(mean.units, 16)})"))
            if dated:
                locator = axes.xaxis.get_major_locator()
                axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
                axes.set_xlabel(f"{time.label(0)} to {time.label(len(x) - 1)}")
            elif time.calendar:
                ticks = np.unique(np.linspace(0, len(x) - 1, 5).astype(int))
                axes.set_xticks(x[ticks], [time.label(i) for i in ticks])
            else:
                axes.xaxis.set_major_locator(MaxNLocator(integer=True))
                axes.set_xlabel(_short(time.dim, 40))
            axes.grid(alpha=0.3)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
        figure.savefig(stream, format="png", dpi=130, metadata={"Software": SIGNATURE})
    return stream.getvalue()


def _short(text: str, most: int) -> str:
    text = " ".join(text.split()).encode(errors="replace").decode()
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _is_our_csv(file: Any) -> bool:
    header = ",".join(HEADER).encode()
    return bool(re.match(re.escape(header) + rb"(,coverage)?(,images)?\n", file.read(200)))


def _is_our_netcdf(file: Any) -> bool:
    return netcdf.source_in(file) == SIGNATURE


def _is_our_png(file: Any) -> bool:
    return b"tEXtSoftware\0" + SIGNATURE.encode() in file.read(1024)


class Form(NamedTuple):
    render: Callable[[Sequence[Mean], str], bytes]
    recognise: Callable[[Any], bool]


FORMS = {
    "csv": Form(as_csv, _is_our_csv),
    "nc": Form(as_netcdf, _is_our_netcdf),
    "png": Form(as_png, _is_our_png),
}
