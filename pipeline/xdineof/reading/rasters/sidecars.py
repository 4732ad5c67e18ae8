"""What GIS programs keep beside a GeoTIFF: a mask, a world file, .aux.xml and .aux.json.

They are read here, and not by GDAL, which would follow them to any other file or host.
"""

import contextlib
import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any
from xml.etree import ElementTree

import numpy as np

from xdineof.conventions.projections import as_wkt
from xdineof.reading.formats.faults import BadFile, from_storage
from xdineof.reading.formats.geotiff import MAPPING, BandReader, Transform, placed
from xdineof.reading.formats.ranges import LocalFile, RemoteFile
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.formats.sources import FileSource
from xdineof.reading.rasters.bands import bands_of, is_geotiff
from xdineof.storage.bulk import for_each
from xdineof.storage.locations import Location

MAX_SIDECAR = 2**24
_WORTH_LISTING = 4
"""Files of one remote folder. For fewer, asking for each sidecar is cheaper than a listing."""
_NUMBERS = {"NoDataValue": "_FillValue", "Scale": "scale_factor", "Offset": "add_offset"}
_TEXTS = {"Description": "description", "UnitType": "units"}


def find_sidecars(files: Sequence[Location]) -> dict[Location, tuple[str, ...]]:
    """The names of those that each file has."""
    folders = defaultdict(list)
    for file in files:
        folders[file.parent].append(file)

    def look(folder: Location) -> dict[Location, tuple[str, ...]]:
        possible = {file: _names(file.name) for file in folders[folder]}
        names = {name for own in possible.values() for name in own}
        if folder.protocol == "http":  # Servers answer in too many ways for what they lack.
            return {}
        names = _present(folder, names, listing=len(possible) >= _WORTH_LISTING)
        return {file: tuple(n for n in own if n in names) for file, own in possible.items()}

    return {file: own for found in for_each(look, list(folders)) for file, own in found.items()}


def _present(folder: Location, names: set[str], listing: bool) -> set[str]:
    def there(name: str) -> bool:
        try:
            return (folder / name).exists()
        except PermissionError:  # What S3 says of a missing object to those who may not list.
            return False

    if listing:
        with contextlib.suppress(PermissionError):
            return names & set(folder.children())
    asked = sorted(names)
    return set(compress(asked, for_each(there, asked)))


def _names(name: str) -> list[str]:
    stem = name.rpartition(".")[0]
    world = f"{stem}.TFW" if name.endswith((".TIF", ".TIFF")) else f"{stem}.tfw"
    return [world, f"{name}.aux.xml", f"{name}.aux.json", f"{name}.msk"]


def with_sidecar(
    dataset: RawDataset, place: Location, stack: contextlib.ExitStack, rules: int
) -> RawDataset:
    """The GeoTIFF's contents as the sidecar amends them. A mask stays open on `stack`."""
    if not is_geotiff(dataset):
        return dataset
    if place.name.endswith(".msk"):
        mask = stack.enter_context(FileSource(place).open())
        return _masked(dataset, mask).dependent_on(mask)
    with LocalFile(place) if place.is_local else RemoteFile(place) as file, from_storage():
        text = bytes(file.fetch(0, min(file.size, MAX_SIDECAR + 1)))
    if len(text) > MAX_SIDECAR:
        raise BadFile("is over 16 MiB")
    try:
        if place.name.endswith(".xml"):
            amended = _with_xml(dataset, text, overrules=rules > 3)
        elif place.name.endswith(".json"):
            amended = _with_json(dataset, text) if rules > 3 else dataset
        else:
            amended = _with_world(dataset, text)
    except (ValueError, IndexError, RuntimeError, ElementTree.ParseError) as error:
        raise BadFile(f"is damaged ({str(error)[:200]})") from None
    # Statistics come and go as people look at a file, and must not make it count as changed.
    own = RawDataset({}, {}, lambda names, dim, count: [file.stamp] * count)
    return dataset if amended is dataset else amended.dependent_on(own)


def _masked(dataset: RawDataset, mask: RawDataset) -> RawDataset:
    bands, masks = bands_of(dataset), bands_of(mask)
    if len(masks) != 1 or masks[0].shape != bands[0].shape:
        raise BadFile("is not one mask of the image's size")
    dtype, variables = np.result_type(bands[0].dtype, np.float32), dict(dataset.variables)
    for band in bands:
        assert isinstance(band.read, BandReader)
        pixels = replace(band.read.pixels, dtype=dtype, mask=masks[0].read)
        variables[band.name] = replace(band, dtype=dtype, read=replace(band.read, pixels=pixels))
    return replace(dataset, variables=variables)


def _is_placed(dataset: RawDataset) -> bool:
    return dataset.variables["Band1"].dims[0] in dataset.variables


def _with_world(dataset: RawDataset, text: bytes) -> RawDataset:
    """As for GDAL, it counts only where the file has no place of its own."""
    if _is_placed(dataset):
        return dataset
    a, d, b, e, x, y = map(float, text.replace(b",", b".").split())
    return placed(dataset, Transform(a, b, x - (a + b) / 2, d, e, y - (d + e) / 2), None)


def _with_json(dataset: RawDataset, text: bytes) -> RawDataset:
    """R's terra keeps the date and the units of each band in such a file."""
    given, bands, changed = json.loads(text), bands_of(dataset), dict[str, RawVariable]()
    if not isinstance(given, dict):
        raise ValueError("it is not a JSON object")
    for theirs, ours in (("time", "acquisition_date"), ("unit", "units")):
        values = given.get(theirs) or []
        values = values if isinstance(values, list) else [values]
        if values and len(values) != len(bands):
            raise ValueError(f"its {theirs} has {len(values)} entries for {len(bands)} bands")
        for band, value in zip(bands, values, strict=False):
            # terra writes zeros for the day of a month, and for the month of a year.
            value = re.sub(r"(-0?0)+$", "", str(value)) if theirs == "time" else str(value)
            changed[band.name] = replace(
                band, attrs={**changed.get(band.name, band).attrs, ours: value}
            )
    return replace(dataset, variables={**dataset.variables, **changed}) if changed else dataset


def _with_xml(dataset: RawDataset, text: bytes, overrules: bool) -> RawDataset:
    """As for GDAL, its reference system `overrules` the one in the file."""
    # Entities are the way in which a small document grows large.
    if re.search(rb"<!(DOCTYPE|ENTITY)|\0", text):
        raise ValueError("it is not plain XML")
    root, changed = ElementTree.fromstring(text if text.strip() else b"<PAMDataset/>"), {}
    for node in root.findall("PAMRasterBand"):
        given: dict[str, Any] = {
            k: float(v) for t, k in _NUMBERS.items() if (v := node.findtext(t))
        }
        given |= {key: value for tag, key in _TEXTS.items() if (value := node.findtext(tag))}
        if given and (band := dataset.variables.get(f"Band{node.get('band')}")):
            changed[band.name] = replace(band, attrs={**band.attrs, **given})
    if changed:
        dataset = replace(dataset, variables={**dataset.variables, **changed})
    transform = None
    if numbers := root.findtext("GeoTransform"):
        c, a, b, f, d, e = map(float, numbers.split(","))
        transform = Transform(a, b, c, d, e, f)
    wkt = (
        root.findtext("SRS") if overrules or MAPPING not in dataset.variables or transform else None
    )
    wkt = wkt if not wkt or "[" in wkt else as_wkt(wkt) or wkt
    return placed(dataset, transform, wkt) if transform or wkt else dataset
