"""The report's charts, as SVG images.

No text from a file is drawn here, where `$` would start a formula: names and units are set in the
page around the charts.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates, ticker
from matplotlib.figure import Figure

from xdineof.commands.report.colours import data_url
from xdineof.reading import TimeAxis
from xdineof_tasks.ensembles import lognormal

MOST_POINTS = 800
INK, BLUE, RED = "#44515c", "#14668f", "#c2502f"
WIDE, HALF, SMALL = (11.5, 2.9), (5.6, 3.3), (3.7, 1.35)
_STYLE: Any = {
    "axes.edgecolor": "#b4bdc5",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.labelcolor": INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9.5,
    "grid.color": "#e8ecef",
    "legend.frameon": False,
    "svg.hashsalt": "xdineof",
    "xtick.color": INK,
    "ytick.color": INK,
}


class Chart:
    def __init__(self, size: tuple[float, float]) -> None:
        self.axes = Figure(size, layout="constrained").add_subplot()

    def svg(self) -> str:
        figure: Any = self.axes.figure
        figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
        return data_url("image/svg+xml", buffer.getvalue())

    def along(self, time: TimeAxis, ticks: int = 8) -> np.ndarray:
        """Make time the horizontal axis. Returns where its binned points lie."""
        axis = self.axes.xaxis
        if time.values.dtype.kind == "M":
            locator = dates.AutoDateLocator(minticks=min(ticks // 2, 3), maxticks=ticks + 2)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif time.calendar:
            picks = np.unique(np.linspace(0, len(time) - 1, ticks * 3 // 4).astype(int))
            axis.set_ticks(time.days[picks], [time.label(index) for index in picks])
        self.axes.margins(x=0.005)
        return binned(time.days)


@contextmanager
def styled() -> Iterator[None]:
    """The report's look, whatever the user's matplotlibrc says."""
    defaults: Any = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"}
    with matplotlib.rc_context(defaults | _STYLE):
        yield


def binned(values: np.ndarray) -> np.ndarray:
    """The means of runs of consecutive values, so that there are at most `MOST_POINTS`."""
    if len(values) <= MOST_POINTS:
        return values
    known = (part[~np.isnan(part)] for part in np.array_split(values, MOST_POINTS))
    return np.array([part.mean() if len(part) else np.nan for part in known])


def mean_series(time: TimeAxis, mean: np.ndarray, error: np.ndarray, log: bool) -> str:
    chart = Chart(WIDE)
    axes, x, mean, error = chart.axes, chart.along(time), binned(mean), binned(error)
    low, high = mean - 2 * error, mean + 2 * error
    if log:
        low, high = lognormal.band(mean, error, 2)
        axes.set_yscale("log")
        axes.grid(which="minor", axis="y")
        axes.yaxis.set_major_formatter("{x:g}")
        few_decades = np.fmax.reduce(high) < 10 * np.fmin.reduce(low)
        axes.yaxis.set_minor_formatter("{x:g}" if few_decades else ticker.NullFormatter())
    axes.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0)
    axes.plot(x, mean, color=BLUE, linewidth=1.1, marker="." if len(x) <= 40 else "")
    return chart.svg()


def coverage(time: TimeAxis, shares: np.ndarray) -> str:
    chart = Chart((7.6, 3.0))
    x, percent = chart.along(time, 6), 100 * binned(shares)
    chart.axes.fill_between(x, percent, step="mid", color=BLUE, alpha=0.6, linewidth=0)
    chart.axes.set_ylim(0, 100)
    chart.axes.yaxis.set_major_formatter("{x:.0f}%")
    return chart.svg()


def amplitude(time: TimeAxis, values: np.ndarray) -> str:
    chart = Chart(SMALL)
    chart.axes.axhline(0, color="#b4bdc5", linewidth=0.8)
    chart.axes.plot(chart.along(time, 3), binned(values), color=BLUE, linewidth=0.9)
    chart.axes.set_yticks([0])
    return chart.svg()


def bias_series(time: TimeAxis, bias: np.ndarray) -> str:
    chart = Chart(SMALL)
    chart.axes.axhline(0, color="#b4bdc5", linewidth=0.8)
    chart.axes.plot(
        chart.along(time, 3), binned(bias), ".-", color=BLUE, linewidth=0.9, markersize=3
    )
    return chart.svg()


def validation_curve(errors: np.ndarray, chosen: int | None) -> str:
    chart = Chart(HALF)
    axes = chart.axes
    axes.plot(np.arange(1, len(errors) + 1), errors, "o-", color=BLUE, markersize=3.5)
    if chosen and chosen <= len(errors):
        axes.plot(chosen, errors[chosen - 1], "o", color=RED, markersize=8)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="number of modes", ylabel="RMSE")
    return chart.svg()


def calibration(predicted: np.ndarray, actual: np.ndarray) -> str:
    chart = Chart(HALF)
    axes = chart.axes
    top = 1.1 * max(predicted.max(), actual.max()) or 1.0
    axes.plot([0, top], [0, top], "--", color="#8b97a1", linewidth=1, label="as predicted")
    axes.plot(predicted, actual, "o-", color=BLUE, markersize=4.5)
    axes.set(xlim=(0, top), ylim=(0, top), xlabel="predicted RMS miss", ylabel="actual RMS miss")
    axes.legend(loc="lower right")
    return chart.svg()
