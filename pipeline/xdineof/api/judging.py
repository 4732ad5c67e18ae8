"""The functions that let a user see how well gaps are filled."""

from typing import TYPE_CHECKING, Any, Unpack

import xarray as xr

from xdineof.api.filling import Data
from xdineof.commands import keywords
from xdineof.commands.inputs import as_inputs
from xdineof.commands.keywords import CompareOptions, Store
from xdineof.errors import InputError
from xdineof.settings import Settings
from xdineof.storage.access import explaining_refusals
from xdineof.storage.locations import Location

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@explaining_refusals()
def compare(data: Data, /, **options: Unpack[CompareOptions]) -> xr.Dataset:
    """Hide observations under real cloud shapes, and score each method and two baselines on them.

    A record of over 12 million cells is compared on a part, which the attribute `compared_on`
    states.

    Parameters
    ----------
    data
        As for `fill`.
    **options
        - `method`: a method, or a list of them. Default: all. The baselines `linear` and
          `climatology` always take part.
        - `output`: a file or URL to write, or a list of them: `.png` for the RMSE by distance from
          data, `.json` for the scores, or `.nc` for the input and the hidden observations.
        - `validation`: what to hide: `clouds`, `random`, or the points of a map.
        - Any other setting of `fill` that decides how the input is read or filled.

    Returns
    -------
    xarray.Dataset
        Along `method`: `rmse`, `bias`, `z`, the share of the `gradient` that is kept, the `skill`
        over the better baseline with its `p`, `seconds`, and `rmse_by_distance`. Several
        variables add the dimension `variable`. Select a row with `sel({"method": "auto"})`, since
        xarray has a keyword of that name.

    Raises
    ------
    InputError
        For bad input or settings.

    Examples
    --------
    >>> scores = xdineof.compare("cloudy.nc", method=["auto", "dineof"])
    >>> best = scores["rmse"].idxmin("method").item()
    """
    from xdineof.commands.compare.job import compare

    given = keywords.accepted(options, CompareOptions)
    methods, outputs = (keywords.listed(given.pop(key, None)) for key in ("method", "output"))
    paths = [keywords.path(output, "output") for output in outputs]
    return compare(as_inputs(data), list(methods), paths, Settings.parse(given))


@explaining_refusals()
def plot(result: Store, /, *, time: Any = None, var: str | None = None) -> "Figure":
    """Draw one image of a result: its input, its fill and its expected error.

    Parameters
    ----------
    result
        The Dataset that `fill` returned, or its output.
    time
        A date, which takes the nearest image, or the number of an image, from 0. Default: an image
        that is about half observed.
    var
        The variable. Default: the first.

    Returns
    -------
    matplotlib.figure.Figure
        A figure of pyplot's, to show or to save.

    Raises
    ------
    InputError
        For a time or a variable that the result does not have.

    Examples
    --------
    >>> xdineof.plot("filled.zarr", time=3).savefig("fill.png")
    """
    from matplotlib import pyplot

    from xdineof.commands.plot import draw
    from xdineof.commands.published import open_published

    if not isinstance(result, xr.Dataset):
        if not (location := Location.parse(keywords.path(result, "result"))).exists():
            raise InputError(f"{location} does not exist; make it with `xdineof fill` first")
        result = open_published(location)
    figure = pyplot.figure(layout="constrained")
    try:
        draw(result, time, var, figure)
    except InputError:
        pyplot.close(figure)
        raise
    return figure
