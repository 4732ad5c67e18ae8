"""Telling from the names of GeoTIFFs which variable each holds, and which belong together.

Landsat, HLS, Sentinel-2 and MODIS extracts come as one file for each layer of a scene. Their names
differ in the layer's name only.
"""

import contextlib
import logging
import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

from xdineof.reading import compatibility
from xdineof.reading.formats.discovery import TIFF_NAME, has_tiff_name
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.sources import FileSource, Source
from xdineof.reading.rasters import names
from xdineof.reading.rasters.names import UNNAMED, Words
from xdineof.reading.rasters.raster import Raster
from xdineof.reading.rasters.sidecars import find_sidecars
from xdineof.reading.time import file_names
from xdineof.reading.values.variables import has_ancillary_name
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying

logger = logging.getLogger(__name__)
_TILE = re.compile(r"T?\d\d[C-X][A-Z]{2}|h\d\dv\d\d|[NS]\d\d[EW]\d{3}|(?i:tile\d+|r\d+c\d+)")
"""As Sentinel-2 and HLS, MODIS and VIIRS, tiles by degrees, and mosaics name theirs."""

Pattern = tuple[str, str | None, Words, Words]
"""A file's folder but one, its folder unless that names the layer, and the words around a name."""


@dataclass(frozen=True, eq=False)
class _File:
    source: FileSource
    words: Words
    folder: str
    scene: Hashable
    """What it shares with the other layers of its scene: its date, or else its numbers."""
    dated: bool

    @classmethod
    def of(cls, source: FileSource, date_pattern: str | None, by_folder: bool = True) -> "_File":
        name, folder = unquote(source.location.name), source.location.parent.name
        date = file_names.from_name(unquote(str(source)) if by_folder else name, date_pattern)
        numbers = tuple(re.findall(r"\d+", f"{folder} {name}")) if re.search(r"\d", name) else None
        scene = numbers if date is None else date
        return cls(source, names.words(name), folder, scene, date is not None)

    def bears(self, name: str) -> bool:
        return names.position(names.lower(names.words(name)), names.lower(self.words)) is not None


def as_rasters(
    sources: Sequence[Source],
    wanted: Sequence[str] = (),
    beside: Collection[str] = (),
    others: Collection[str] = (),
    helpers: Collection[str] = (),
    date_pattern: str | None = None,
) -> list[Source]:
    """The sources with each GeoTIFF as a `Raster`, less the files of layers that nobody asked for.

    Without `wanted`, each file goes by the name under which it can be asked for. `beside` are
    variables that are read along with the wanted ones, and `others` are read apart from them.
    `helpers` are the files of masks and the like.
    """
    tiffs = [s for s in sources if isinstance(s, FileSource) and has_tiff_name(s)]
    data = [source for source in tiffs if str(source) not in helpers] or tiffs
    if not (files := [_File.of(source, date_pattern) for source in data]):
        return list(sources)
    if len({f.scene for f in files}) == 1 and not any(f.bears(n) for f in files for n in wanted):
        # The date of the one folder is more likely that of a download than that of a scene.
        files = [_File.of(source, date_pattern, by_folder=len(data) == 1) for source in data]
    files, tiles = _by_tile(files, [*wanted, *beside, *others])
    layers = _layers(files)
    titles = {f: "_".join(word for word in f.words if word not in tiles) for f in files}
    side = {f for f in files if has_ancillary_name(layers.get(f, names.subject(titles[f])))}
    side = side if len(side) < len(files) else set()
    main = [file for file in files if file not in side]
    own_name = names.common_subject(titles[file] for file in main) or UNNAMED
    several = len({layers[file] for file in main if file in layers}) > 1

    if wanted:
        called = {file: name for name in wanted for file in _called(name, files, layers, side)}
        taken = {file.scene for file in called} - {None}
        kept = [f for f in files if f in called or (f.scene not in taken and f not in side)]
        foreign = {*beside, *others} - {*wanted}
        kept = [f for f in kept if f in called or not any(map(f.bears, foreign))] or files
    else:
        called = {file: layer or own_name for file, layer in layers.items() if several}
        kept = files if several else main
    if wanted and (rest := [file.source for file in set(files) - set(kept)]):
        logger.info("%d GeoTIFFs are of other layers, such as %s", len(rest), min(map(str, rest)))
    # Bands that nothing names take the name that is asked for, unless there is a choice of layers.
    any_name = len(wanted) == 1 and not called and not several
    if files[0].dated and has_ancillary_name(own_name):  # A scene's flags may arrive before it.
        any_name = any_name and has_ancillary_name(wanted[0])
    if any_name and own_name not in (UNNAMED, wanted[0]) and not _has(kept[0], wanted[0]):
        logger.warning("Taking %s from files that are named after %s", wanted[0], own_name)
    siblings = {name: _siblings(name, kept, files) for name in beside}
    flags = {place for own in siblings.values() for place in own.values()}
    sidecars = find_sidecars([*(file.source.location for file in kept), *flags])
    alone = len(kept) == max(len(set(called.values())), 1)

    def raster(place: Location, **rest: Any) -> Raster:
        return Raster(
            place,
            alone=alone,
            sidecars=sidecars.get(place, ()),
            rules=compatibility.rules(),
            **rest,
        )

    rasters: dict[Source, Source] = {
        file.source: raster(
            file.source.location,
            found=file.source.found,
            access=file.source.access,
            layer=called.get(file, "" if called else layers.get(file, "")),
            unnamed=wanted[0] if any_name else own_name,
            dated_by_name=file.dated or bool(date_pattern),
            among_layers=file in layers,
            siblings=tuple(
                raster(own[file], layer=name, dated_by_name=True)
                for name, own in siblings.items()
                if file in own
            ),
        )
        for file in kept
    }
    dropped = set(tiffs) - set(rasters)
    return [rasters.get(s, s) for s in sources if s not in dropped]


def _by_tile(files: list[_File], asked_for: Collection[str]) -> tuple[list[_File], set[str]]:
    """Make each tile of a date a scene of its own. Also return the names of the tiles."""
    tiles = {word for file in files for word in file.words if _TILE.fullmatch(word)}
    if len(tiles) < 2 or any(tiles & set(names.words(name)) for name in asked_for):
        return files, set()
    return [
        replace(file, scene=(file.scene, frozenset(tiles.intersection(file.words))))
        for file in files
    ], tiles


def _has(file: _File, name: str) -> bool:
    """Whether one of its bands goes by that name anyway. A bad file is reported later."""

    def look() -> bool:
        with contextlib.suppress(BadFile), Raster(file.source.location).open() as dataset:
            return name in dataset.variables
        return True

    return retrying(look)


def _layers(files: Sequence[_File]) -> dict[_File, str]:
    """For each file that shares its scene with others, the words that set it apart."""
    scenes = defaultdict(list)
    for file in files:
        if file.scene is not None:
            scenes[file.scene].append(file)
    found: dict[_File, str] = {}
    for scene in (scene for scene in scenes.values() if len(scene) > 1):
        own = names.differences([file.words for file in scene])
        if not any(own):
            own = [names.words(file.folder) for file in scene]
        if any(layers := list(map(names.as_name, own))):
            found |= dict(zip(scene, layers, strict=True))
    return found


def _called(
    name: str, files: Sequence[_File], layers: dict[_File, str], side: set[_File]
) -> list[_File]:
    """The files of one variable. `ndvi` does not mean `ndvi_qa` too."""
    found = [file for file in files if file.bears(name)]
    found = found or [file for file in files if layers.get(file, "").lower() == name.lower()]
    main = {file.scene for file in found if file not in side}
    return [file for file in found if file not in side or file.scene not in main]


def _siblings(name: str, files: Sequence[_File], known: Sequence[_File]) -> dict[_File, Location]:
    """For each file, the one whose name has `name` in place of its own layer."""
    places = [file.source.location for file in known]
    found = _matched(name, files, places)
    # A glob for the data alone leaves its flags to be looked for.
    for folder in {file.source.location.parent for file in files if file not in found}:
        with contextlib.suppress(PermissionError):
            places += [folder / child for child in folder.children() if TIFF_NAME.search(child)]
    return found if len(places) == len(known) else _matched(name, files, places)


def _matched(
    name: str, files: Sequence[_File], places: Sequence[Location]
) -> dict[_File, Location]:
    layer, index = names.lower(names.words(name)), dict[Pattern, Location]()
    for place in places:
        words, folder = names.lower(names.words(unquote(place.name))), place.parent
        own_folder = None if names.lower(names.words(folder.name)) == layer else folder.name
        if (at := names.position(layer, words)) is not None:
            index[str(folder.parent), own_folder, words[:at], words[at + len(layer) :]] = place
        elif own_folder is None:
            index[str(folder.parent), None, words, ()] = place
    # The more of the name is shared, the better.
    shapes = sorted({(len(key[2]), len(key[3])) for key in index}, key=sum, reverse=True)
    found = {}
    for file in files:
        place, words = file.source.location, names.lower(file.words)
        keys = (
            (str(place.parent.parent), folder, words[:before], words[len(words) - after :])
            for before, after in shapes
            for folder in (file.folder, None)
            if before + after <= len(words)
        )
        if sibling := next((index[k] for k in keys if index.get(k, place) != place), None):
            found[file] = sibling
    return found
