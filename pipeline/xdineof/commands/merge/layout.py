"""The variables of a merge, whether it is returned or written, and how one time step is made."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdineof.conventions.attributes import WEIGHED_BY
from xdineof.conventions.calendars import GREGORIAN
from xdineof.merging.fitting import SourceModel, Staging
from xdineof.merging.intake import StagedScene
from xdineof.output import cf
from xdineof.reading import Grid, TimeAxis
from xdineof.storage.draft import Values
from xdineof_tasks.merging.calibration import SlowFields
from xdineof_tasks.merging.combining import Combiner
from xdineof_tasks.merging.corrections import Correction
from xdineof_tasks.merging.overlaps import Boxes
from xdineof_tasks.merging.scenes import CellImage

TIME, SOURCE, BOX_DIMS = "time", "source", ("box_row", "box_column")
LN10 = float(np.log(10))


class LargeVariable(NamedTuple):
    """An array along time, which is written one step at a time."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]
    dtype: str = "f4"


@dataclass(frozen=True, eq=False)
class MergeLayout:
    name: str
    attrs: Mapping[str, Any]
    grid: Grid
    steps: range
    step_days: float
    sources: Sequence[str]
    log: bool

    @property
    def boxes(self) -> Boxes:
        return Boxes(self.grid.shape, self.grid.periodic)

    @property
    def time(self) -> TimeAxis:
        return TimeAxis.from_days(TIME, np.array(self.steps) * self.step_days, GREGORIAN)

    def coordinates(self) -> dict[Any, xr.Variable]:
        """Return all but that of time."""
        names = xr.Variable(SOURCE, np.array(self.sources, object), {"long_name": "name of source"})
        return {**cf.grid_coordinates(self.grid).variables, SOURCE: names}

    def large_variables(self) -> dict[str, LargeVariable]:
        """Return the value, the error, the count, the status and the bias, in this order."""
        name, dims = self.name, (TIME, *self.grid.dims)
        value = cf.value_attrs(name, dict(self.attrs))
        value |= {"ancillary_variables": f"{name}_error {name}_count {name}_status"}
        value |= {WEIGHED_BY: f"{name}_error"}
        status = {
            "long_name": f"whether a fill is to use {name}",
            "standard_name": "status_flag",
            "flag_values": [0, 1],
            "flag_meanings": "usable rejected_repeat_of_wide_pixel",
        }
        error = cf.difference_attrs(f"standard deviation of the error of {name}", value, False)
        count = {"long_name": f"number of pixels and points in {name}", "units": "1"}
        links = cf.links(cf.grid_coordinates(self.grid), dims)
        shape = len(self.steps), *self.grid.shape
        bias = cf.difference_attrs("mean correction that was subtracted", value, self.log)
        bias["comment"] = "The boxes divide the grid evenly, from the south-west."
        bias_shape = len(self.steps), len(self.sources), *self.boxes.shape
        return {
            name: LargeVariable(dims, shape, value | links),
            f"{name}_error": LargeVariable(dims, shape, error | links),
            f"{name}_count": LargeVariable(dims, shape, count | links),
            f"{name}_status": LargeVariable(dims, shape, status | links, "i1"),
            f"{name}_bias": LargeVariable((TIME, SOURCE, *BOX_DIMS), bias_shape, bias),
        }

    def source_variables(self, model: SourceModel) -> dict[str, xr.Variable]:
        traits = model.calibration.traits
        chosen = [model.combiner.chosen.get(s, Correction()) for s in range(len(self.sources))]

        def spread(text: str, variances: Any) -> xr.Variable:
            attrs = cf.difference_attrs(text, dict(self.attrs), self.log)
            return xr.Variable(SOURCE, np.sqrt(variances), attrs)

        gains = [0.0 if each.is_noise else each.gain for each in chosen]
        about_gain = {"long_name": "factor on the detail; 0 for a source left out", "units": "1"}
        return {
            f"{self.name}_gain": xr.Variable(SOURCE, gains, about_gain),
            f"{self.name}_noise": spread("noise of one pixel or point", traits.noise),
            f"{self.name}_unexplained": spread(
                "further error that remains after the correction", [c.unexplained for c in chosen]
            ),
        }


class StepWork(NamedTuple):
    place: int
    """Its index along the result's time axis."""
    step: int
    scenes: Sequence[StagedScene]
    slow: SlowFields | None
    """Set if there are scenes."""
    stored: int | None
    """The index of the stored image that the scenes are added to."""


@dataclass(frozen=True, eq=False)
class StepMaker:
    """All that a task needs to make one time step of each of the `large_variables`."""

    names: Sequence[str]
    staging: Staging
    combiner: Combiner
    rows: np.ndarray
    columns: np.ndarray
    """Where the canonical rows and columns are in the result."""
    log: bool
    stored: Sequence[Any] = ()
    """The same variables in the present store."""

    def _as_image(self, value: np.ndarray, error: np.ndarray, count: np.ndarray) -> CellImage:
        if self.log:
            value, error = np.log10(value), error / (value * LN10)
        cells, window = (
            np.ix_(self.rows, self.columns),
            (slice(0, len(self.rows)), slice(0, len(self.columns))),
        )
        return CellImage(window, value[cells], error[cells] ** 2, count[cells])

    def _as_stored(self, image: CellImage, repeated: np.ndarray) -> list[np.ndarray]:
        value, error = image.values, np.sqrt(image.variance)
        if self.log:
            value = 10**value
            error = error * value * LN10
        counts = np.where(np.isnan(value), 0, image.counts)
        layers = [
            *(layer.astype(np.float32) for layer in (value, error, counts)),
            repeated.view("i1"),
        ]
        cells = np.ix_(np.argsort(self.rows), np.argsort(self.columns))
        return [layer[cells] for layer in layers]

    def layers(self, work: StepWork) -> list[np.ndarray]:
        held = [] if work.stored is None else [np.asarray(a[work.stored]) for a in self.stored]
        if held and not work.scenes:
            return held
        boxes, sources = self.combiner.boxes, len(self.combiner.traits.order)
        slow = work.slow or SlowFields(*np.zeros((3, sources, boxes.count)))
        earlier = self._as_image(*held[:3]) if held else None
        scenes = self.staging.load(work.scenes)
        image, repeated, biases = self.combiner.merge(scenes, slow, work.step, earlier)
        biases = biases.reshape(sources, *boxes.shape)
        if held:
            biases = np.where(np.isnan(held[-1]), biases, held[-1])
        return [*self._as_stored(image, repeated), biases]

    def render(self, work: StepWork) -> Iterator[Values]:
        for name, layer in zip(self.names, self.layers(work), strict=True):
            region = slice(work.place, work.place + 1), *(slice(0, size) for size in layer.shape)
            yield name, region, layer[None]
