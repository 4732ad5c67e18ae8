"""A store's own observations, as series like any input's."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import zarr

from xdineof.conventions import flag_values
from xdineof.conventions.times import SECOND
from xdineof.cubes.time_axis import OutputAxis
from xdineof.output import cf, levels, stamps
from xdineof.output.canonical import StoredCube, stored_time
from xdineof.output.frame import Orientation
from xdineof.output.result import Result
from xdineof.output.splicing import as_given
from xdineof.output.variables import FLAG, OBSERVATION, OBSERVATION_ERROR, OBSERVATIONS
from xdineof.reading import Grid, Region, Series, TimeAxis
from xdineof.reading.changing_masks import ChangingMask, MaskImages
from xdineof.reading.series import Level
from xdineof.reading.time.labels import label


@dataclass(frozen=True, eq=False)
class _Masked:
    """A `Lazy` of the cells that a store's flags call masked."""

    flags: StoredCube

    def __getitem__(self, region: Region) -> np.ndarray:
        return np.asarray(self.flags[region] == flag_values.MASKED)


@dataclass(frozen=True, eq=False)
class StoredVariable:
    series: Series
    """The images that came from the input, at their own times."""
    time_dim: str
    """The store's name for its time axis, which other variables may share."""
    axis: OutputAxis
    label_names: dict[str, str]
    """The store's name for each of the further coordinates along time."""

    @classmethod
    def of(cls, result: Result, name: str) -> Self:
        array = result.array(OBSERVATION.path(name))
        observations = result.dataset(OBSERVATIONS, name)
        dims = tuple(map(str, observations[name].dims))
        time_dim = next(d for d in dims if observations[d].attrs.get("axis") == "T")
        own = {*dims, *str(array.attrs.get("coordinates", "")).split()}
        data = observations[name]
        data = data.drop_vars([key for key in data.coords if key not in own or key == time_dim])
        for key in data.coords:  # xarray takes a lost chunk for missing values.
            result.array(f"{OBSERVATIONS}/{key}")[...]
        along_time = {
            str(key): coord for key, coord in data.coords.items() if coord.dims == (time_dim,)
        }
        # Names tell rows from columns, so the suffix that kept variables apart has to go.
        slot = levels.slot_of(result.stacks, name)
        plain = {
            key: key.removesuffix(f"_{slot.path if slot else result.direction_of(name) or name}")
            for key in own
        }
        if len(set(plain.values())) < len(plain):
            plain = {key: key for key in own}
        data = data.rename({old: new for old, new in plain.items() if old != new})
        grid = Grid.from_dataset(data, [plain[dim] for dim in dims if dim != time_dim])
        time = replace(stored_time(result, time_dim), dim=plain[time_dim])
        time = with_image_days(result, name, time)
        digests: Any = result.array(f"{stamps.GROUP}/{name}")
        low, high = digests.attrs.get(stamps.DECLARED, (None, None))
        series = Series(
            name,
            dict(data.attrs),
            tuple(plain[dim] for dim in dims),
            time,
            grid,
            values=array,
            dtype=array.dtype,
            chunks=(1, 1, 1),
            stamps=stamps.as_stamps(digests[:]),
            labels={plain[key]: label(own.values, own.attrs) for key, own in along_time.items()},
            direction=result.direction_of(name),
            valid_range=(-np.inf if low is None else low, np.inf if high is None else high),
        )
        if slot:
            dim, axis = slot.stack.dim, slot.stack.axis
            values = np.asarray(result.array(f"{OBSERVATIONS}/{dim}")[...])
            series = replace(
                series, level=Level(slot.path, plain.get(dim, dim), values, slot.position, axis)
            )
        axes = Orientation.of(series).axes
        chunks = dict(zip(axes, array.chunks, strict=True))

        def canonical(source: zarr.Array) -> StoredCube:
            return StoredCube(source, axes, grid.rows, grid.columns)

        has_errors = OBSERVATION_ERROR.name(name) in observations
        series = replace(
            series,
            values=canonical(array),
            errors=canonical(result.array(OBSERVATION_ERROR.path(name))) if has_errors else None,
            chunks=(chunks[0], chunks.get(1, 1), chunks[2]),
        )
        flags = result.array(FLAG.path(name))
        if meaning := cf.masked_meaning(flags.attrs):
            held = MaskImages(time.days, _Masked(canonical(flags)), SECOND)
            mask = ChangingMask((held,), is_ice=meaning == flag_values.ICE_MEANING)
            series = replace(series, changing_mask=mask)
        return cls(
            as_given(series), time_dim, OutputAxis.of(time), {plain[key]: key for key in along_time}
        )


def with_image_days(result: Result, name: str, time: TimeAxis) -> TimeAxis:
    """A variable's stored axis, with the input's own times if they may be others."""
    if not (result.settings.step or result.settings.forecast):
        return time
    days = result.array(f"{stamps.GROUP}/{stamps.IMAGE_DAYS.format(name)}")
    return OutputAxis.of(time, np.asarray(days[:]))
