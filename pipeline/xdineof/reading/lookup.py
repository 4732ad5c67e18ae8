"""Finding a variable in an open source: at its root, in one of its groups, or among its bands."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from xdineof.reading.formats import groups
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawDataset
from xdineof.reading.formats.sources import FileSource, Source
from xdineof.reading.rasters.bands import bands_of, is_geotiff
from xdineof.reading.rasters.names import UNNAMED
from xdineof.reading.rasters.raster import Raster
from xdineof.reading.values.variables import candidates, gridded, has_ancillary_name


@dataclass(frozen=True)
class GroupMember(FileSource):
    """A file or store in which the variable at `path` goes by `name`."""

    name: str = ""
    path: str = ""

    @contextmanager
    def open(self, only: Sequence[str] | None = None) -> Iterator[RawDataset]:
        with super().open() as root:
            found = groups.all_groups(root)
            present = self.path in groups.by_path(found)
            yield groups.seen_from(found, self.path, self.name) if present else RawDataset({}, {})


def look_up(
    source: Source,
    dataset: RawDataset,
    name: str,
    path: str | None = None,
    beside: Collection[str] = (),
    alone: bool = False,
    any_name: bool = False,
) -> tuple[Source, RawDataset] | None:
    """A source that shows the variable as `name`, and its contents; None if there is no such.

    `beside` are the variables to be read with it, and `alone` is whether the input has no other
    file. With `any_name`, bands without a name of their own will do.
    """
    asked = (path or name).lstrip("/")
    plain = asked == name and name in dataset.variables
    if not isinstance(source, FileSource) or isinstance(source, Raster):
        return (source, dataset) if plain else None
    if plain and not any("/" in other for other in beside):
        return source, dataset
    if raster := _raster(source, dataset, alone, name if any_name else UNNAMED):
        view = raster.view(dataset)
        return (raster, view) if name in view.variables else None

    found = groups.all_groups(dataset)
    paths = groups.by_path(found)
    if asked not in paths and not path:
        matches = [other for other in paths if other.endswith(f"/{asked}")]
        if len(matches) > 1:
            choice = ", ".join(matches[:20])
            raise BadFile(f"has {name} in several groups", f"choose with --var from {choice}")
        asked = matches[0] if matches else asked
    if asked not in paths:
        return None
    member = GroupMember(source.location, source.is_zarr, source.found, name=name, path=asked)
    return member, groups.seen_from(found, asked, name)


def _raster(source: FileSource, dataset: RawDataset, alone: bool, unnamed: str) -> Raster | None:
    """For a file of bands whose name does not say so. Band1 alone in NetCDF is just a variable."""
    if not is_geotiff(dataset) and not 1 < len(bands_of(dataset)) == len(gridded(dataset)):
        return None
    return Raster(source.location, source.is_zarr, source.found, unnamed=unnamed, alone=alone)


def _offered(source: Source, dataset: RawDataset, alone: bool) -> RawDataset:
    if isinstance(source, Raster):
        return source.offered(dataset)
    raster = _raster(source, dataset, alone, UNNAMED) if isinstance(source, FileSource) else None
    return raster.offered(raster.view(dataset)) if raster else dataset


def choices(source: Source, dataset: RawDataset, alone: bool) -> list[str]:
    """Every variable that could be asked for."""
    return [
        f"{path}/{variable.name}".lstrip("/")
        for path, group in groups.all_groups(_offered(source, dataset, alone)).items()
        for variable in gridded(group)
    ]


def likely(source: Source, dataset: RawDataset, alone: bool) -> list[str]:
    """The variables that could be the one to fill. Groups count where the root has no images."""
    dataset = _offered(source, dataset, alone)
    found = candidates(dataset)
    if any(len(dataset.variables[n].dims) > 1 and not has_ancillary_name(n) for n in found):
        return found
    paths = groups.by_path(groups.all_groups(dataset))
    names = set(candidates(replace(dataset, variables=paths)))
    grouped = [path for path, v in paths.items() if v.name in names and len(v.dims) > 1]
    # A result is named after its variable, without the group.
    return [paths[grouped[0]].name] if len(grouped) == 1 else grouped or found
