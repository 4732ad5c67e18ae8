"""Band1 to BandN, of a GeoTIFF or of GDAL's NetCDF, as variables or as images along time."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, takewhile
from typing import Any

import numpy as np

from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.geotiff import BandReader
from xdineof.reading.formats.raw import Key, RawDataset, RawVariable
from xdineof.reading.rasters import dates, names
from xdineof.reading.values.decoding import Decoder, descriptive

_PACKING = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max"),
)


@dataclass(frozen=True)
class BandGroup:
    """The bands of one variable."""

    name: str
    """Empty if the file does not tell."""
    bands: list[RawVariable]
    axis: dates.Axis | None = None


def bands_of(dataset: RawDataset) -> list[RawVariable]:
    present = takewhile(dataset.variables.__contains__, (f"Band{i}" for i in count(1)))
    bands = [dataset.variables[name] for name in present]
    alike = all(len(b.dims) == 2 and b.sizes == bands[0].sizes and b.numeric for b in bands)
    return bands if alike else []


def is_geotiff(dataset: RawDataset) -> bool:
    first = dataset.variables.get("Band1")
    return first is not None and isinstance(first.read, BandReader)


def band_groups(dataset: RawDataset, alone: bool) -> list[BandGroup]:
    """Bands with dates are images, and those with names are variables.

    Bands that are only numbered are images if the file is `alone`, since nothing else could be.
    """
    bands = bands_of(dataset)
    texts = [_description(band) for band in bands]
    if axis := dates.axis_of(bands, dataset):
        if len(np.unique(axis[0])) < len(bands) and _extra_dimensions(bands[0]) > 1:
            raise BadFile("has bands along more dimensions than time", "give its NetCDF original")
        return [BandGroup(_netcdf_name(bands[0]), bands, axis)]
    found = [dates.of_band(band, text) for band, text in zip(bands, texts, strict=True)]
    stamps = [stamp for stamp in found if stamp is not None]
    if len(stamps) == len(bands):
        return _dated(bands, texts, stamps)
    if len(bands) > 1 and len(set(stamps)) > 1:
        undated = found.index(None)
        raise BadFile(
            f"has dates for some bands, but none for band {undated + 1} ({texts[undated][:60]!r})",
            "describe that band by its date, or take it out",
        )
    if len(bands) == 1:
        return [BandGroup(_name(texts[0]) or _netcdf_name(bands[0]), bands)]
    if alone and len(set(map(names.without_numbers, texts))) == 1:
        return [BandGroup(names.common_subject(texts), bands)]
    own = list(map(_name, texts))
    return [
        BandGroup(name if name and own.count(name) == 1 else band.name, [band])
        for name, band in zip(own, bands, strict=True)
    ]


def _dated(bands: list[RawVariable], texts: list[str], stamps: list[int]) -> list[BandGroup]:
    """Where dates recur, the bands are of several variables, as Earth Engine exports them."""
    if len(set(stamps)) == len(stamps):
        return [BandGroup(names.common_subject(texts), bands, dates.as_axis(stamps))]
    members = defaultdict(list)
    for index, text in enumerate(texts):
        members[names.subject(text)].append(index)
    if len(set(stamps)) == 1 and len(members) < len(bands):
        members = defaultdict(list, {band.name: [index] for index, band in enumerate(bands)})
    return [
        BandGroup(name, [bands[i] for i in own], dates.as_axis([stamps[i] for i in own]))
        for name, own in members.items()
    ]


def _description(band: RawVariable) -> str:
    key = "description" if isinstance(band.read, BandReader) else "long_name"
    text = band.attrs.get(key, band.attrs.get("description"))
    usable = isinstance(text, str) and not re.fullmatch(r"(?i)(GDAL )?Band( Number)?[ _]?\d+", text)
    return str(text)[:300] if usable else ""


def _name(description: str) -> str:
    return names.as_name(names.words(description))


def _netcdf_name(band: RawVariable) -> str:
    return _name(str(band.attrs.get("NETCDF_VARNAME", "")))


def _extra_dimensions(band: RawVariable) -> int:
    return sum(key.startswith("NETCDF_DIM_") for key in band.attrs)


def with_variable(dataset: RawDataset, name: str, group: BandGroup) -> RawDataset:
    """The dataset with these bands as the variable `name`."""
    first, variables = group.bands[0], dict(dataset.variables)
    attrs = _shared_attrs(group)
    if len(group.bands) == 1 and group.axis is None:
        variables[name] = replace(first, name=name, attrs=attrs)
        return replace(dataset, variables=variables)

    times, meaning = group.axis or (np.arange(len(group.bands), dtype=float), {})
    dim = next(
        dim
        for dim in (f"time_{i}" if i > 1 else "time" for i in count(1))
        if dim not in variables or np.array_equal(variables[dim].load(), times)
    )
    if group.axis:
        read = times.__getitem__
        variables[dim] = RawVariable(dim, (dim,), times.shape, times.dtype, meaning, read)
    packings = {repr([band.dtype, *map(band.attrs.get, _PACKING)]) for band in group.bands}
    decoders, dtype = None, first.dtype
    if len(packings) > 1:
        decoders = [Decoder.of(band) for band in group.bands]
        dtype = np.result_type(*{decoder.dtype for decoder in decoders})
        attrs = descriptive(attrs)
    variables[name] = RawVariable(
        name,
        (dim, *first.dims),
        (len(group.bands), *first.shape),
        dtype,
        attrs,
        partial(_read_stack, group.bands, decoders, dtype),
        _chunks(group.bands),
    )
    return replace(dataset, variables=variables)


def _shared_attrs(group: BandGroup) -> dict[str, Any]:
    """Without those that tell of one image only."""
    first, *others = group.bands
    if len(units := {band.text("units") for band in group.bands} - {""}) > 1:
        raise BadFile(f"has bands in different units: {', '.join(sorted(units)[:5])}")
    attrs = {
        key: value
        for key, value in first.attrs.items()
        if not key.startswith("NETCDF_")
        and all(repr(other.attrs.get(key)) == repr(value) for other in others)
    }
    if str(attrs.get("long_name")).startswith("GDAL Band Number"):
        del attrs["long_name"]
    if (description := attrs.pop("description", None)) and group.axis is None:
        attrs.setdefault("long_name", description)
    return attrs


def _chunks(bands: Sequence[RawVariable]) -> tuple[int, ...] | None:
    first = bands[0]
    together = isinstance(first.read, BandReader) and first.read.pixels.interleaved
    if not (together or first.chunks):
        return None
    return (len(bands) if together else 1, *(first.chunks or (1, first.shape[1])))


def _read_stack(
    bands: Sequence[RawVariable], decoders: Sequence[Decoder] | None, dtype: np.dtype, key: Key
) -> np.ndarray:
    reads = [band.read for band in bands[key[0]]]
    readers = [read for read in reads if isinstance(read, BandReader)]
    images: Any = (
        readers[0].pixels.read([reader.index for reader in readers], key[1:])
        if readers
        else [np.asarray(read(key[1:])) for read in reads]
    )
    if decoders:
        images = [decode(image) for decode, image in zip(decoders[key[0]], images, strict=True)]
    return np.asarray(images, dtype)
