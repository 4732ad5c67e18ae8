"""A file of bands as a source, with the files that hold the other layers of its scene."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xdineof.conventions.projections import wkt_of
from xdineof.reading.compatibility import RULES
from xdineof.reading.formats.faults import BadFile, storage_errors
from xdineof.reading.formats.geotiff import MAPPING
from xdineof.reading.formats.raw import Key, RawDataset, RawVariable
from xdineof.reading.formats.sources import FileSource
from xdineof.reading.rasters import dates
from xdineof.reading.rasters.bands import band_groups, bands_of, is_geotiff, with_variable
from xdineof.reading.rasters.names import UNNAMED
from xdineof.reading.rasters.sidecars import with_sidecar
from xdineof.storage.locations import Location


@dataclass(frozen=True)
class Raster(FileSource):
    """It shows Band1 to BandN, and beside them the variables that they make up."""

    layer: str = ""
    """What the file's name calls its content, if that is one variable."""
    unnamed: str = UNNAMED
    """The name of its content where nothing else gives one."""
    alone: bool = False
    """Whether it is the only file of the input."""
    dated_by_name: bool = False
    among_layers: bool = False
    """Whether other files hold other variables of the same date."""
    siblings: tuple["Raster", ...] = ()
    """The files that hold further variables, such as quality flags, each as its `layer`."""
    sidecars: tuple[str, ...] = ()
    """The names of those that it has."""
    rules: int = RULES
    """The reading rules, which workers cannot look up."""

    @contextmanager
    def open(self, only: Sequence[str] | None = None) -> Iterator[RawDataset]:
        with super().open() as contents, ExitStack() as stack:
            for place in (self.location.parent / name for name in self.sidecars):
                with _blaming(place), storage_errors(place):
                    contents = with_sidecar(contents, place, stack, self.rules)
            dataset = self.view(contents)
            for sibling in self.siblings:
                name, place = sibling.layer, sibling.location
                if name not in dataset.variables and (only is None or name in only):
                    with _blaming(place):
                        dataset = _joined(dataset, stack.enter_context(sibling.open()), name, place)
            yield dataset

    def view(self, dataset: RawDataset) -> RawDataset:
        if not bands_of(dataset):
            return dataset
        groups = band_groups(dataset, self.alone)
        named = {group.name or self.unnamed: group for group in groups}
        if self.layer and len(groups) == 1:
            named[self.layer] = groups[0]
        if is_geotiff(dataset):
            attrs = {**dataset.attrs, **dates.of_file(dataset.attrs, self.dated_by_name)}
            dataset = replace(dataset, attrs=attrs)
        for name, group in named.items():
            dataset = with_variable(dataset, name, group)
        return dataset

    def offered(self, dataset: RawDataset) -> RawDataset:
        """The open file with each variable once, under the name by which to choose it."""
        if not (bands := bands_of(dataset)):
            return dataset
        kept = [group.name or self.unnamed for group in band_groups(dataset, self.alone)]
        hidden = {band.name for band in bands} - set(kept)
        if self.layer and len(kept) == 1:
            hidden = (hidden | set(kept)) - {self.layer}
        variables = {name: v for name, v in dataset.variables.items() if name not in hidden}
        return replace(dataset, variables=variables)


@contextmanager
def _blaming(sibling: Location) -> Iterator[None]:
    try:
        yield
    except BadFile as fault:
        raise BadFile(f"goes with {sibling}, which {fault}", fault.remedy) from None


def _joined(dataset: RawDataset, other: RawDataset, name: str, place: Location) -> RawDataset:
    if (variable := other.variables.get(name)) is None:
        raise BadFile("has several variables", f"give {name} a file of its own")
    ours, theirs = dataset.variables, other.variables
    if ours["Band1"].sizes != theirs["Band1"].sizes or _wkt(dataset) != _wkt(other):
        raise BadFile("is on another grid")
    for dim in variable.dims:
        if dim in ours and dim in theirs and not _same_axis(ours[dim], theirs[dim]):
            raise BadFile("is on another grid" if dim in ours["Band1"].dims else "has other dates")
    read = partial(_read_sibling, variable, place)
    if len(variable.dims) == 3 and variable.shape[0] == 1:  # It may be the only one with a date.
        image = partial(_only_image, read)
        variable = replace(
            variable, dims=variable.dims[1:], shape=variable.shape[1:], read=image, chunks=None
        )
    else:
        variable = replace(variable, read=read)
    return replace(dataset, variables={**ours, name: variable}).dependent_on(other)


def _wkt(dataset: RawDataset) -> str:
    return wkt_of(dataset.variables[MAPPING].attrs) if MAPPING in dataset.variables else ""


def _same_axis(ours: RawVariable, theirs: RawVariable) -> bool:
    if ours.shape != theirs.shape or ours.text("units") != theirs.text("units"):
        return False
    values = ours.load()
    step = np.abs(np.diff(values)).min() if len(values) > 1 else 0
    return bool(np.abs(values - theirs.load()).max() <= 0.01 * step)


def _read_sibling(variable: RawVariable, place: Location, key: Key) -> Any:
    try:
        return variable.read(key)
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise BadFile(f"goes with {place}, which is damaged ({str(error)[:200]})") from error


def _only_image(read: Any, key: Key) -> Any:
    return read((slice(0, 1), *key))[0]
