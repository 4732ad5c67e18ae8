"""Draw one image of a record: input, `dineof`, `auto` and its error.

    python benchmarks/picture.py OUT.png [INPUT.nc IMAGE]

Without an input, the record is simulated and spans several tiles.
"""

import sys

import cmocean
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import xdineof
from xdineof.simulation import cloudy_sea

if __name__ == "__main__":
    if len(sys.argv) > 2:
        (seen,) = xr.load_dataset(sys.argv[2]).data_vars.values()
        image, title = int(sys.argv[3]), seen.name
    else:
        seen, title = cloudy_sea((30, 200, 280)).sst, "Simulated SST"
        image = int(abs(seen.notnull().mean(["lat", "lon"]) - 0.4).argmin("time"))
    plain, auto = (xdineof.fill(seen, method=method) for method in ("dineof", "auto"))
    low, high = np.nanpercentile(auto[seen.name][image], [0.5, 99.5])
    thermal = {"cmap": cmocean.cm.thermal, "vmin": low, "vmax": high}
    panels = [
        (f"{title}: input", seen, thermal),
        ("dineof", plain[seen.name], thermal),
        ("auto", auto[seen.name], thermal),
        ("error of auto", auto[f"{seen.name}_error"], {"cmap": cmocean.cm.amp, "vmin": 0}),
    ]
    figure = Figure(figsize=(12, 7.6), layout="constrained")
    for axes, (name, cube, style) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        axes.set(title=name, facecolor="0.8", xticks=[], yticks=[])
        shown = axes.imshow(cube[image], origin="lower", **style)
        figure.colorbar(shown, label=seen.attrs.get("units", ""), shrink=0.8)
    figure.savefig(sys.argv[1], dpi=80)
