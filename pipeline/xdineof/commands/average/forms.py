"""Series of means as CSV, NetCDF or a plot, and how to recognise each."""

import csv
import io
import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdineof.output import cf, levels
from xdineof.reading import TimeAxis
from xdineof.version import __version__

SIGNATURE = "xdineof average"
HEADER = ("time", "variable", "mean", "standard_error", "units")
MOST_PANELS = 12


@dataclass(frozen=True, eq=False)
class Mean:
    name: str
    attrs: dict[str, Any]
    """Those of the variable in the store."""
    time: TimeAxis
    values: np.ndarray
    errors: np.ndarray
    coverage: np.ndarray | None = None
    """The share of the region that has values, if the store may have empty cells."""
    level: tuple[levels.Stack, xr.Variable] | None = None
    """For one of several levels: them all, and its own coordinate."""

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
    writer.writerow(HEADER + ("coverage",) * any(mean.coverage is not None for mean in means))
    for mean in means:
        name, units = _inert(mean.name), _inert(mean.units)
        for t, time in enumerate(_labels(mean.time)):
            value, error = mean.values[t], mean.errors[t]
            figures = ("", "") if np.isnan(value) else (f"{value:.8g}", f"{error:.5g}")
            coverage = () if mean.coverage is None else (f"{mean.coverage[t]:.5g}",)
            writer.writerow((time, name, *figures, units, *coverage))
    return stream.getvalue().encode(errors="replace")


def as_dataset(means: Sequence[Mean], region: str) -> xr.Dataset:
    """With its times still encoded."""
    variables = {}
    for mean in means:
        name, time = mean.name, mean.time
        clock = cf.encoded_time(cf.time_coordinate(time, time.dim), time)
        variables[time.dim] = clock
        kept = {k: v for k, v in mean.attrs.items() if k.startswith(("units", "standard_name"))}
        about = f"area-weighted mean of {mean.attrs.get('long_name', name)}"
        error = cf.difference_attrs(f"standard error of the {about}", kept, log=False)
        if "standard_name" in kept:
            error["standard_name"] = f"{kept['standard_name']} standard_error"
        own = {"long_name": about, "cell_methods": "area: mean"}
        variables[name] = xr.Variable(
            time.dim, mean.values, kept | own | {"ancillary_variables": f"{name}_error"}
        )
        variables[f"{name}_error"] = xr.Variable(time.dim, mean.errors, error)
        if mean.coverage is not None:
            share = {"long_name": f"share of the region in which {name} has values", "units": "1"}
            variables[f"{name}_coverage"] = xr.Variable(time.dim, mean.coverage, share)
    attrs = {
        "Conventions": cf.CONVENTIONS,
        "title": f"Means over {region}",
        "source": SIGNATURE,
        "history": f"averaged by xdineof {__version__}",
        "xdineof_version": __version__,
    }
    return _along_levels(xr.Dataset(variables, attrs=attrs), means)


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
            band = mean.values - 2 * mean.errors, mean.values + 2 * mean.errors
            axes.fill_between(x, *band, alpha=0.3, linewidth=0, label="two standard errors")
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
    return bool(file.read(200).startswith((header + b"\n", header + b",coverage\n")))


def _is_our_netcdf(file: Any) -> bool:
    import h5py

    try:
        with h5py.File(file, "r") as content:
            return str(content.attrs.get("source", "")).strip("b'") == SIGNATURE
    except OSError:
        return False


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
