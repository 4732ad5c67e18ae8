"""Writing GeoTIFFs as providers do, with rasterio alone."""

import warnings

import numpy as np
import rasterio
from rasterio import Affine

UTM = {"crs": "EPSG:32633", "transform": Affine(250, 0, 400_000, 0, -250, 5_200_000)}
PLAIN = {"crs": None, "transform": None}


def write_tiff(path, bands, names=(), tags=None, band_tags=(), mask=None, packing=None, **profile):
    """`bands` is one image or a stack of them, with north at the top."""
    bands = np.asarray(bands)
    bands = bands[None] if bands.ndim == 2 else bands
    sizes = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    path.parent.mkdir(parents=True, exist_ok=True)
    profile = {"driver": "GTiff", "dtype": bands.dtype} | sizes | UTM | profile
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(path, "w", **profile) as file,
    ):
        for band, name in enumerate(names, 1):
            file.set_band_description(band, name)
        for band, own in enumerate(band_tags, 1):
            file.update_tags(band, **own)
        file.update_tags(**(tags or {}))
        if packing:
            file.scales, file.offsets = np.broadcast_to(packing, (len(bands), 2)).T.tolist()
        file.write(bands)
        if mask is not None:
            file.write_mask(mask)
    return path


def write_daily(folder, images, name="ndvi_202001{:02d}.tif", first=1, **options):
    for day, image in enumerate(images, first):
        write_tiff(folder / name.format(day), image, **options)
    return folder


def counts(times=4, rows=5, columns=7, seed=0):
    """Packed values, of which -3000 marks a gap."""
    rng = np.random.default_rng(seed)
    values = rng.integers(1000, 9000, (times, rows, columns)).astype("i2")
    values[rng.random(values.shape) < 0.2] = -3000
    return values


def canonical(images, scale=1, offset=0):
    """What reading `counts` must give: south first, and NaN in the gaps."""
    return np.where(images == -3000, np.nan, images * scale + offset)[:, ::-1]
