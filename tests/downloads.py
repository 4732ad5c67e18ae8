"""A small simulated archive that tests change file by file, and the store that follows it."""

import h5py
import numpy as np
import pytest

import xdineof
from archives import load, sea, snapshot
from xdineof import InputError

OPTIONS = {"method": "dineof", "modes": 1, "filter_alpha": 0}
KEYS = 'method = "dineof"\nmodes = 1\nfilter_alpha = 0\n'


class Archive:
    """A folder of daily downloads, and a recipe over it."""

    def __init__(self, folder):
        self.folder, self.store, self.data = folder, folder / "out.zarr", sea(10, 8, 12)
        # Scattered gaps leave observations in every chunk of every image.
        rng, shape = np.random.default_rng(0), self.data.sst.shape
        values = self.data.sst.fillna(19).values + rng.normal(0, 0.1, shape).astype("f4")
        self.data.sst[:] = np.where(rng.random(shape) < 0.3, np.nan, values)
        (folder / "in").mkdir()

    def path(self, day):
        return self.folder / f"in/{day:02}.nc"

    def put(self, days, data=None):
        data = self.data if data is None else data
        for day in days:
            encoding = {"sst": {"zlib": True, "chunksizes": (1, 4, 6)}}
            data.isel(time=[day]).to_netcdf(self.path(day), encoding=encoding)

    def delete(self, days):
        for day in days:
            self.path(day).unlink()

    def damage(self, day):
        """One of four chunks, under a sound header."""
        with h5py.File(self.path(day)) as file:
            at = file["sst"].id.get_chunk_info(0).byte_offset
        with open(self.path(day), "r+b") as file:
            file.seek(at + 4)
            file.write(bytes(20))

    def run(self, keys=""):
        variable = "" if "\nvar =" in f"\n{keys}" else 'var = "sst"\n'
        recipe = self.folder / "recipe.toml"
        recipe.write_text(f'inputs = "in"\noutput = "out.zarr"\n{variable}{KEYS}{keys}')
        return xdineof.run(recipe)

    def refused(self, keys, message):
        files = snapshot(self.store)
        with pytest.raises(InputError, match=message):
            self.run(keys)
        assert snapshot(self.store) == files

    def holds(self, expected, name="sst"):
        stored = load(self.store, "observations")[name]
        assert stored.dtype == expected.dtype
        np.testing.assert_array_equal(stored, expected)
