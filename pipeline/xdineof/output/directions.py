"""The layers of a direction, made from those of its sine and its cosine."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdineof.conventions import flag_values
from xdineof.conventions.directions import OF_DIRECTION, component_names
from xdineof.cubes.record import Record
from xdineof.cubes.regions import Region
from xdineof.output.layers import Layer, Renderer
from xdineof.output.variables import ERROR, FLAG, OBSERVATION, VALIDATION, VALUE
from xdineof.storage.fetching import Fetch

UNKNOWN = 180 / 3**0.5
"""The error in degrees of a direction of which nothing is known."""


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectionRenderer(Renderer):
    """Renders a cosine, and with it the direction that it gives with the sine."""

    direction: str
    sine: Renderer

    def layers(self, record: Record) -> list[Layer]:
        attrs = {
            key.removeprefix(OF_DIRECTION): value
            for key, value in record.series.attrs.items()
            if key.startswith(OF_DIRECTION)
        }
        noise = np.hypot(*(np.sqrt(r.analysis.noise) * r.scaling.scale for r in (self.sine, self)))
        about = replace(
            self.description(record),
            name=self.direction,
            input_attrs={"units": "degree"} | attrs,
            noise_std=float(np.degrees(noise)),
        )
        return super().layers(record) + [
            Layer(variable.path(self.direction), variable.dtype(about), variable.attrs(about))
            for variable in (VALUE, ERROR, FLAG, OBSERVATION, VALIDATION)
        ]

    def reads(self, region: Region) -> Iterator[Fetch]:
        yield from super().reads(region)
        yield from self.sine.reads(region)

    def render(self, region: Region) -> dict[str, np.ndarray]:
        cosine_layers = super().render(region)
        return cosine_layers | _combined(self.direction, self.sine.render(region) | cosine_layers)


def _combined(direction: str, layers: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    (sine, cosine), (sine_error, cosine_error), flags, observed, set_aside = (
        [layers[variable.path(name)] for name in component_names(direction)]
        for variable in (VALUE, ERROR, FLAG, OBSERVATION, VALIDATION)
    )
    # Only the error across the vector turns it, and it turns a short vector further.
    across = np.hypot(cosine * sine_error, sine * cosine_error)
    error = np.degrees(across / np.maximum(sine**2 + cosine**2, 1e-12))
    combined = {
        VALUE: _degrees(sine, cosine),
        ERROR: np.minimum(error, UNKNOWN).astype(np.float32),
        FLAG: np.where(flags[0] == flag_values.OBSERVED, flags[1], flags[0]),
        OBSERVATION: _degrees(*observed),
        VALIDATION: set_aside[0] | set_aside[1],
    }
    return {variable.path(direction): cube for variable, cube in combined.items()}


def _degrees(sine: np.ndarray, cosine: np.ndarray) -> np.ndarray:
    """From 0 up to 360. Rounding may give 360 itself, which the second remainder takes to 0."""
    return np.asarray(
        (np.degrees(np.arctan2(sine, cosine, dtype=float)) % 360).astype(sine.dtype) % 360
    )


def with_directions(renderers: Sequence[Renderer], records: Sequence[Record]) -> list[Renderer]:
    """Have the renderer of each cosine also render its direction."""
    by_name = {renderer.name: renderer for renderer in renderers}
    for direction in filter(None, {record.series.direction for record in records}):
        sine, cosine = component_names(direction)
        by_name[cosine] = DirectionRenderer(
            **vars(by_name[cosine]), direction=direction, sine=by_name[sine]
        )
    return list(by_name.values())
