"""Reading given indices of a stored variable with few contiguous reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xdineof.reading.formats.raw import RawVariable


def gather(
    variable: RawVariable, wanted: Sequence[tuple[str | None, np.ndarray]], fixed: Mapping[str, int]
) -> Any:
    """The values at these indices of time, rows and columns, as a 3-D array.

    The result has length one along a dimension that the variable lacks.
    """
    indices = dict(wanted)
    spans, orders = [], []
    for dim, size in variable.sizes.items():
        if dim in indices:
            # Skipping a few columns is cheaper than another read; skipping images is not.
            runs, order = _runs(indices[dim], 1 if dim == wanted[0][0] else max(16, size // 16))
        else:
            index = fixed.get(dim, 0)
            runs, order = [slice(index, index + 1)], slice(None)
        spans.append(runs)
        orders.append(order)

    def read(key: tuple[slice, ...]) -> Any:
        if len(key) == len(spans):
            return variable.read(key)
        pieces = [read((*key, run)) for run in spans[len(key)]]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=len(key))

    values = read(())
    for axis, order in enumerate(orders):
        values = values[(*[slice(None)] * axis, order)]
    values = values[tuple(slice(None) if dim in indices else 0 for dim in variable.dims)]
    kept = [dim for dim in variable.dims if dim in indices]
    values = values.transpose([kept.index(dim) for dim, _ in wanted if dim in kept])
    return values[tuple(slice(None) if dim in kept else None for dim, _ in wanted)]


def _runs(indices: np.ndarray, reach: int) -> tuple[list[slice], slice | np.ndarray]:
    """Slices that cover `indices`, and where each index is once they are joined."""
    steps = np.diff(indices)
    for step in (1, -1):
        if (steps == step).all():
            return [slice(int(indices.min()), int(indices.max()) + 1)], slice(None, None, step)
    distinct = np.unique(indices)
    groups = np.split(distinct, np.flatnonzero(np.diff(distinct) > reach) + 1)
    runs = [slice(int(group[0]), int(group[-1]) + 1) for group in groups]
    covered = np.concatenate([np.arange(run.start, run.stop) for run in runs])
    return runs, np.searchsorted(covered, indices)
