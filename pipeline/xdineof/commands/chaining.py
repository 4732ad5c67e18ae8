"""Letting the commands that read a store take the Dataset of a fill, or what `to_zarr` saved."""

from collections.abc import Iterator
from contextlib import contextmanager

import xarray as xr

from xdineof.commands import keywords, session
from xdineof.commands.keywords import Store
from xdineof.errors import InputError
from xdineof.output import origin, restoring
from xdineof.output.result import Result, SavedDatasetError
from xdineof.settings import Execution
from xdineof.storage.exports import export_format
from xdineof.storage.locations import Location
from xdineof.storage.nodes import SIGNATURE

LABEL = "the data"


def _saved(location: Location) -> xr.Dataset | None:
    """Return the Dataset that was saved here, or None for anything else."""
    try:
        if not export_format(location):
            Result.open(location)
    except SavedDatasetError:
        store = location.zarr_store(read_only=True)
        return xr.open_zarr(store, consolidated=False, decode_timedelta=False)
    except InputError:
        return None  # The command itself says what is wrong.
    return None


def store_behind(given: Store, options: Execution) -> Location | None:
    """Return the store that a path names or a Dataset reads from, or None if it is in memory."""
    if not isinstance(given, xr.Dataset):
        return Location.parse(keywords.path(given, "store"), options.storage_options)
    return source.store if (source := given.encoding.get(origin.KEY)) else None


@contextmanager
def as_store(
    given: Store, options: Execution, needing_model: str = "", keep: bool = False
) -> Iterator[str]:
    """Give a store with this result. It is a temporary copy, unless the result is a store as it is.

    `needing_model` names what cannot do without the model. To `keep` a copy is until Python exits.
    """
    place = store_behind(given, options)
    dataset = given if isinstance(given, xr.Dataset) else _saved(place) if place else None
    source: origin.Origin | None = None if dataset is None else dataset.encoding.get(origin.KEY)
    if dataset is None or (
        source and source.tokens and source.tokens.items() <= origin.tokens_of(dataset).items()
    ):
        assert place
        yield place.url
        return
    if SIGNATURE not in dataset.attrs or "variables" not in dataset.attrs:
        raise InputError("the Dataset is not one that `fill` returned, or has lost its attributes")
    label = LABEL if dataset is given else str(place)
    with session.temporary_scratch(options, keep) as scratch:
        store = scratch / (place.name if place and place.name.endswith(".zarr") else "filled.zarr")
        restoring.write(dataset, source, store)
        if needing_model and not Result.open(store).has_model:
            raise InputError(
                f"{needing_model} needs the fitted model, which {label} lost when it was saved, "
                "cut or changed; give the Dataset as `fill` returned it, or fill with output="
            )
        try:
            yield store.url
        except InputError as error:
            raise InputError(str(error).replace(str(store), label)) from None
