"""The demo: simulate, fill, score against the truth, and draw."""

from pathlib import Path

import cmocean
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xdineof.commands.fill import fill
from xdineof.errors import InputError
from xdineof.execution.progress import Stages
from xdineof.settings import Settings
from xdineof.simulation import SIMULATED, cloudy_sea


def run_demo(folder: str, stages: Stages) -> str:
    place = Path(folder)
    cloudy, store, picture = (place / name for name in ("cloudy.nc", "filled.zarr", "demo.png"))
    _make_room(place, cloudy, [store, picture])
    sea = cloudy_sea()
    sea[["sst"]].to_netcdf(cloudy)
    fill([str(cloudy)], str(store), Settings(overwrite=True), stages)

    result = xr.open_zarr(store).load()
    gaps = sea["sst"].isnull() & sea["truth"].notnull()
    miss = (result["sst"] - sea["truth"]).where(gaps)
    rmse, predicted = (
        float(np.sqrt((x**2).mean())) for x in (miss, result["sst_error"].where(gaps))
    )
    _draw(sea, result, int(abs(gaps.mean(["lat", "lon"]) - 0.55).argmin("time")), picture)
    return (
        f"The data is simulated: {sea.sizes['time']} daily images of a sea, "
        f"{float(gaps.sum() / sea['truth'].count()):.0%} hidden by clouds.\n"
        f"RMSE against the truth under the clouds: {rmse:.3f} K (predicted: {predicted:.3f} K)\n"
        f"Result:  {store}\nPicture: {picture}"
    )


def _make_room(place: Path, cloudy: Path, others: list[Path]) -> None:
    """An earlier demo may be replaced, and nothing else."""
    try:
        place.mkdir(parents=True, exist_ok=True)
        if cloudy.exists():
            with xr.open_dataset(cloudy, engine="netcdf4") as earlier:
                free = earlier.attrs.get("source") == SIMULATED
        else:
            free = not any(path.exists() for path in others)
    except OSError:
        free = False
    if not free:
        raise InputError(
            f"{place} cannot be written, or holds files of the demo's names; choose another folder"
        )


def _draw(sea: xr.Dataset, result: xr.Dataset, image: int, path: Path) -> None:
    figure = Figure(figsize=(15, 3.6), layout="constrained")
    truth = sea["truth"][image]
    thermal = {"cmap": cmocean.cm.thermal, "vmin": float(truth.min()), "vmax": float(truth.max())}
    panels = [
        ("Before", sea["sst"], thermal),
        ("After", result["sst"], thermal),
        ("Truth", sea["truth"], thermal),
        ("Predicted error", result["sst_error"], {"cmap": cmocean.cm.amp, "vmin": 0}),
    ]
    for axes, (title, cube, style) in zip(figure.subplots(1, 4, sharey=True), panels, strict=True):
        axes.set(title=title, facecolor="0.8", xlabel="longitude")
        figure.colorbar(axes.pcolormesh(sea["lon"], sea["lat"], cube[image], **style), label="°C")
    figure.suptitle("Simulated sea surface temperature")
    figure.savefig(path, dpi=100)
