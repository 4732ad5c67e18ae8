"""Arrays in the compact form that the page's script unpacks.

Values become 16-bit levels, with 0 for a gap. The differences of neighbours are split into
their low and their high bytes, deflated, and written in Base64.
"""

import base64
import zlib
from typing import Any

import numpy as np

LEVELS = 2**16 - 2


def packed(values: np.ndarray, steps: int = LEVELS, log: bool = False) -> dict[str, Any]:
    """Round to about so many `steps` across the usual range. Coarser steps deflate better."""
    values = np.log10(np.where(values > 0, values, np.nan)) if log else values
    known = values[np.isfinite(values)].astype(float)
    ends = np.percentile(known, [0, 0.5, 99.5, 100]) if known.size else np.zeros(4)
    low, usual = ends[0], ends[2] - ends[1]
    step = max(usual / steps, (ends[3] - low) / LEVELS) or 1.0
    levels = np.where(np.isfinite(values), np.rint((values - low) / step) + 1, 0).astype("<u2")
    changes = np.diff(levels.ravel(), prepend=levels.dtype.type(0))
    planes = changes.astype("<u2").view("u1").reshape(-1, 2).T
    data = base64.b64encode(zlib.compress(planes.tobytes())).decode()
    return {"low": float(low), "step": float(step), "log": log, "data": data}
