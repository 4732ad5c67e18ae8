"""Masks, world files and .aux.xml beside GeoTIFFs, as GDAL writes them."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

from geotiffs import canonical, counts, write_daily
from reading.samples import read, whole
from xdineof import InputError
from xdineof.reading.rasters.sidecars import find_sidecars
from xdineof.storage.locations import Location


def test_a_baseline_tiff_has_its_place_and_packing_in_sidecars(tmp_path):
    images, options = counts(), {"nodata": -3000, "packing": (0.5, 3), "names": ["lai"]}
    expected = read(write_daily(tmp_path / "whole", images, **options))
    series = read(write_daily(tmp_path / "bare", images, profile="baseline", tfw=True, **options))
    assert {path.suffix for path in (tmp_path / "bare").iterdir()} == {".tif", ".tfw", ".xml"}
    assert series.name == "lai" and series.grid.y_km is not None
    assert series.grid.matches(expected.grid)
    assert_array_equal(whole(series), canonical(images, 0.5, 3))


def test_a_mask_beside_a_file_hides_its_cells_and_counts_as_a_change(tmp_path):
    images = abs(counts())
    before = read(write_daily(tmp_path, images))
    Path(tmp_path, "ndvi_20200101.tif.aux.xml").write_text("<PAMDataset></PAMDataset>")
    path = tmp_path / "ndvi_20200102.tif"
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
        file.write_mask(images[1] > 5000)
    assert Path(f"{path}.msk").exists()
    images[1] = np.where(images[1] > 5000, images[1], -3000)
    assert_array_equal(whole(after := read(tmp_path)), canonical(images))
    assert list(map(str.__eq__, before.stamps, after.stamps)) == [True, False, True, True]


@pytest.mark.parametrize("text", ["<PAMDataset><PAMRa", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'])
def test_a_damaged_sidecar_is_named(tmp_path, text):
    (write_daily(tmp_path, counts()) / "ndvi_20200102.tif.aux.xml").write_text(text)
    with pytest.raises(InputError, match=r"goes with \S+aux\.xml, which is damaged"):
        read(tmp_path)


@pytest.mark.parametrize("files", [1, 4])
def test_masks_are_found_by_a_reader_who_may_not_list_their_folder(tmp_path, monkeypatch, files):
    def refuse(*_):
        raise PermissionError("Forbidden")

    rasters = [tmp_path / f"{number}.tif" for number in range(files)]
    for path in (*rasters, tmp_path / "0.tif.msk"):
        path.touch()
    places, kind = [Location.parse(path) for path in rasters], Location.kind
    monkeypatch.setattr(Location, "children", refuse)
    monkeypatch.setattr(Location, "kind", lambda place: kind(place) or refuse())
    found = find_sidecars(places)
    assert [found[place] for place in places] == [("0.tif.msk",)] + [()] * (files - 1)
