"""Drawing one image of a result: its input, its fill and its error."""

import json
import warnings
from typing import TYPE_CHECKING, Any

import cmocean
import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from xdineof.commands.report.colours import LAND_COLOUR, Scale, colour_map_for, units_shown
from xdineof.conventions import flag_values
from xdineof.errors import InputError
from xdineof.output.as_data import OBSERVED
from xdineof.output.variables import ERROR, FLAG
from xdineof.reading import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SAMPLED_IMAGES, MOST_CELLS = 60, 1500
"""An image is chosen among so many, and drawn with at most so many cells along a side."""


def draw(result: xr.Dataset, time: Any, name: str | None, figure: "Figure") -> None:
    name = _variable(result, name)
    dim = next((d for d in result[name].dims if result[d].attrs.get("axis") == "T"), None)
    layers = [
        key for key in (name, ERROR.name(name), FLAG.name(name), name + OBSERVED) if key in result
    ]
    image = (
        result[layers] if dim is None else _image(result[layers], FLAG.name(name), str(dim), time)
    )
    if len(dims := [str(d) for d in image[name].dims]) > 2:
        raise InputError(f"{name} has several levels; choose one, as in result.isel({dims[0]}=0)")
    image = image.isel(
        {d: slice(None, None, -(-image.sizes[d] // MOST_CELLS)) for d in dims}
    ).compute()
    grid = Grid.from_dataset(image[name], dims)

    def canonical(key: str) -> np.ndarray:
        values = np.atleast_2d(image[key].transpose(*grid.dims).values)
        return np.asarray(values[np.ix_(grid.rows, grid.columns)])

    filled, errors, flags = map(canonical, layers[:3])
    seen = (
        canonical(layers[3])
        if len(layers) > 3
        else np.where(flags == flag_values.OBSERVED, filled, np.nan)
    )
    log, units = image[layers[1]].attrs.get("transform") == "log10", units_shown(image[name].attrs)
    values = Scale.fitted(filled, colour_map_for(name, image[name].attrs, log), log)
    panels = [
        ("Input", seen, values, units),
        ("Fill", filled, values, units),
        (
            "Expected error",
            errors,
            Scale.fitted(errors, "amp", from_zero=True),
            "log10" if log else units,
        ),
    ]
    x, y, aspect, labels = _positions(grid)
    shape = np.ptp(y[np.isfinite(y)]) * aspect / (np.ptp(x[np.isfinite(x)]) or 1)
    figure.set_size_inches(12, float(np.clip(3.6 * shape, 1.2, 5.5)) + 1.7)
    land = np.where(flags == flag_values.LAND, 1.0, np.nan)
    for axes, (title, cells, scale, label) in zip(
        figure.subplots(1, 3, sharey=True), panels, strict=True
    ):
        axes.set(title=title, xlabel=labels[0], aspect=aspect, facecolor="0.93")
        _paint(axes, x, y, land, cmap=ListedColormap([np.divide(LAND_COLOUR, 255)]))
        norm = (LogNorm if scale.log else Normalize)(scale.low, scale.high)
        cells = np.where(np.isnan(land), cells, np.nan)
        shown = _paint(axes, x, y, cells, cmap=cmocean.cm.cmap_d[scale.colours], norm=norm)
        bar = figure.colorbar(shown, ax=axes, location="bottom", shrink=0.85, aspect=28, pad=0.02)
        bar.set_label(label, parse_math=False)
    figure.axes[0].set_ylabel(labels[1])
    when = "" if dim is None else str(image[dim].values).replace("T", " ").split(".")[0]
    figure.suptitle(f"{name}  {when.removesuffix(' 00:00:00')}", parse_math=False)


def _variable(result: xr.Dataset, name: str | None) -> str:
    names = [
        str(key)
        for key in result
        if ERROR.name(str(key)) in result and FLAG.name(str(key)) in result
    ]
    first = [
        key for key in json.loads(result.attrs.get("variables", "[]")) if key in names
    ] or names
    if not names:
        raise InputError("the Dataset has no filled variable; give what `fill` returned")
    if name is not None and name not in names:
        raise InputError(f"the result has no variable {name!r}; choose from {', '.join(names)}")
    return name or first[0]


def _image(result: xr.Dataset, flag: str, dim: str, time: Any) -> xr.Dataset:
    if time is None:
        sample = result.isel({dim: slice(None, None, -(-result.sizes[dim] // SAMPLED_IMAGES))})
        flags, across = sample[flag], [other for other in sample[flag].dims if other != dim]
        share = (flags == flag_values.OBSERVED).sum(across) / (flags != flag_values.LAND).sum(
            across
        )
        return sample.isel({dim: int(np.argmin(abs(share.values - 0.5)))})
    times = result.indexes[dim]
    try:
        if isinstance(time, int | np.integer):
            return result.isel({dim: time})
        # A date in text stands for all of its day, month or year.
        within = result.sel({dim: slice(time, time)})
        if within.sizes[dim]:
            return within.isel({dim: 0})
        if result.sel({dim: slice(time, None)}).sizes[dim] not in (0, len(times)):
            return result.sel({dim: time}, method="nearest").squeeze()
    except (IndexError, KeyError, TypeError, ValueError):
        pass
    raise InputError(
        f"the result has no image at {time!r}; give a date from {times[0]} to {times[-1]}, or a "
        f"number from 0 to {len(times) - 1}"
    )


def _positions(grid: Grid) -> tuple[np.ndarray, np.ndarray, float, tuple[str, str]]:
    """Return x and y of every cell, the length of a unit of y in units of x, and their names."""
    is_placed = grid.latitude is not None and (
        len(grid.dims) == 1 or np.isfinite(grid.latitude).all()
    )
    if grid.y_km is not None and grid.x_km is not None:
        x, y, aspect, labels = grid.x_km[None], grid.y_km[:, None], 1.0, ("x, km", "y, km")
    elif is_placed and grid.latitude is not None and grid.longitude is not None:
        x, y, labels = grid.longitude, grid.latitude, ("longitude, °E", "latitude, °N")
        aspect = 1 / max(float(np.cos(np.radians(np.nanmean(y)))), 0.1)
    else:
        (y, x), aspect, labels = np.indices(grid.shape), 1.0, ("column", "row")
    return np.broadcast_to(x, grid.shape), np.broadcast_to(y, grid.shape), aspect, labels


def _paint(axes: "Axes", x: np.ndarray, y: np.ndarray, cells: np.ndarray, **style: Any) -> Any:
    if min(cells.shape) == 1:
        return axes.scatter(x, y, c=cells, **style)
    with warnings.catch_warnings(action="ignore"):  # Of curvilinear cells, whose edges it guesses.
        return axes.pcolormesh(x, y, cells, shading="nearest", rasterized=True, **style)
