"""Everything that a result holds, ready to be written or handed to Python."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from xdineof.cubes.record import Record
from xdineof.methods.model import Model
from xdineof.output import cf, levels
from xdineof.output.diagnostics import Summary
from xdineof.output.frame import Frame
from xdineof.output.layers import Layer, Renderer
from xdineof.reading import compatibility
from xdineof.settings import Settings
from xdineof.storage.locations import redact
from xdineof.version import __version__

FORMAT_VERSION = 3
LISTED_INPUTS = 100
DIRECTIONS = "filled_as_directions"
"""The root attribute that lists the variables which were filled through sine and cosine."""


@dataclass(frozen=True, eq=False)
class OutputVariable:
    """One variable."""

    record: Record
    frame: Frame
    renderer: Renderer

    def layers(self) -> list[Layer]:
        return self.renderer.layers(self.record)


@dataclass(frozen=True, eq=False)
class Contents:
    parts: list[OutputVariable]
    summary: Summary
    model: Model

    @property
    def stacks(self) -> list[levels.Stack]:
        names: dict[tuple[str, str, int], list[str]] = {}
        for part in self.parts:
            if (level := part.record.series.level) and (dim := part.frame.level_dim):
                names.setdefault((level.variable, dim, level.axis), []).append(part.record.name)
        return [levels.Stack(*key, own) for key, own in names.items()]

    def attrs(self, settings: Settings) -> dict[str, Any]:
        """Structured attributes are JSON text, which every file format can hold."""
        names = list(dict.fromkeys(part.record.series.variable for part in self.parts))
        stacks = list(map(asdict, self.stacks))
        directions = sorted({p.record.series.direction or "" for p in self.parts} - {""})
        return {
            "Conventions": cf.CONVENTIONS,
            "title": f"{', '.join(names)} with gaps filled by xdineof",
            "history": f"filled by xdineof {__version__} with the method {settings.method}",
            "format_version": FORMAT_VERSION,
            compatibility.ATTRIBUTE: compatibility.rules(),
            "xdineof_version": __version__,
            "variables": as_json(names),
            **({levels.ATTRIBUTE: as_json(stacks)} if stacks else {}),
            **({DIRECTIONS: as_json(directions)} if directions else {}),
            "settings": as_json(settings.recorded()),
            "inputs": inputs_attr([s for part in self.parts for s in part.record.series.sources]),
            **{key: as_json(value) for key, value in self.summary.attrs.items()},
        }


def inputs_attr(sources: Sequence[str]) -> str:
    listed = list(dict.fromkeys(sources))
    if (extra := len(listed) - LISTED_INPUTS) > 1:
        half = LISTED_INPUTS // 2
        listed = [*listed[:half], f"... {extra} more ...", *listed[-half:]]
    return as_json(listed)


def as_json(value: Any) -> str:
    return json.dumps(_clean(value))


def _clean(value: Any) -> Any:
    """Strict JSON data, without credentials."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _clean(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_clean(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return redact(value) if isinstance(value, str) else value
