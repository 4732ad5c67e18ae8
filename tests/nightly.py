"""A tiny archive that is processed on a schedule, and what its readers see."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import xarray as xr
import zarr

import xdineof
from archives import open_latest
from xdineof.storage import repositories
from xdineof.storage.locations import Location

SHAPE = 4, 6
CHUNK_IMAGES = 4
FIRST_DAY = np.datetime64("2020-01-01", "ns")
DAY = np.timedelta64(1, "D")
OPTIONS = {"method": "dineof", "modes": 1, "filter_alpha": 0, "validation": "random"}


def in_a_thread(function):
    """For work within a storage operation, whose own thread may be an event loop's."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


class Nightly:
    """Images are given and returned as a dict of each day's bytes."""

    def __init__(self, folder, storage, suffix):
        self.storage, self.name = storage, f"out{suffix}"
        self.output, self.versioned = storage.url(self.name), suffix == ".icechunk"
        self.inputs, self.recipe = folder / "downloads", folder / "recipe.toml"
        self.inputs.mkdir()
        self._reach = storage.options
        self.execution = {"quiet": True, "storage_options": self._reach or {}}
        self._written = 0

    def image(self, day, rng):
        """Simulated, in float64. Every half of it has values."""
        pattern = np.arange(1.0, 25).reshape(SHAPE) / 12
        values = 15 + np.sin(day) * pattern + rng.normal(0, 0.01, SHAPE)
        values.reshape(2, -1)[:, rng.choice(12, 3, replace=False)] = np.nan
        return values.tobytes()

    def download(self, day, image):
        values = np.frombuffer(image).reshape(1, *SHAPE)
        coords = {"time": [FIRST_DAY + day * DAY], "lat": np.arange(4.0), "lon": np.arange(6.0)}
        data = xr.Dataset({"sst": (("time", "lat", "lon"), values)}, coords)
        data.to_netcdf(self._path(day), encoding={"sst": {"zlib": True, "chunksizes": (1, 2, 6)}})
        self._touch(day)

    def damage(self, day, image, kind):
        """Download `image` badly."""
        values = np.frombuffer(image).reshape(SHAPE).copy()
        values[: {"empty": 4, "half": 2}.get(kind, 0)] = np.nan
        self.download(day, values.tobytes())
        with h5py.File(self._path(day)) as file:
            at = file["sst"].id.get_chunk_info(1).byte_offset
        with open(self._path(day), "r+b") as file:
            if kind == "truncated":
                file.truncate(at)
            elif kind == "unreadable":
                file.seek(at + 4)
                file.write(bytes(20))
        self._touch(day)

    def delete(self, day):
        self._path(day).unlink(missing_ok=True)

    def fill(self):
        xdineof.fill(self.inputs, output=self.output, **self._settings(), **self.execution)

    def update(self):
        xdineof.update(self.inputs, output=self.output, skip_bad_files=True, **self.execution)

    def refit(self):
        xdineof.refit(self.output, **self.execution)

    def run(self, **keys):
        keys |= {"inputs": str(self.inputs), "output": self.output, **self._settings()}
        lines = (f"{k} = {str(v).lower() if v is True else repr(v)}\n" for k, v in keys.items())
        self.recipe.write_text("".join(lines))
        xdineof.run(self.recipe, **self.execution)

    def run_refit(self):
        self.run(overwrite=True)

    def stray_open(self):
        """It makes an empty root where it finds none."""
        with contextlib.suppress(Exception):
            in_a_thread(lambda: zarr.open(self.output, storage_options=self._reach))

    def read(self, group=None):
        """As any reader does, without xdineof."""
        if not self.versioned and self.output.startswith(("gs", "abfs")):
            store = Location.parse(self.output, self._reach).zarr_store(read_only=True)
            return xr.open_zarr(store, group=group, chunks=None).load()
        if not self.versioned:
            options = {"chunks": None, "storage_options": self._reach}
            return xr.open_zarr(self.output, group=group, **options).load()
        return open_latest(self.output if self._local else self._bucket(), group).load()

    def observations(self):
        sst = self.read("observations").sst
        days = ((sst.time.values - FIRST_DAY) // DAY).tolist()
        assert days == sorted(set(days))
        return {day: image.tobytes() for day, image in zip(days, sst.values, strict=True)}

    def require_whole(self, expected):
        """The store holds these images bit for bit, and a fill of them."""
        assert self.observations() == expected
        result = self.read()
        seen = np.array([np.frombuffer(expected[day]).reshape(SHAPE) for day in sorted(expected)])
        sea = np.broadcast_to(result.sst_flag.values[0] > 0, seen.shape)
        np.testing.assert_array_equal(result.sst_flag == 1, np.isfinite(seen) & sea)
        np.testing.assert_array_equal(np.isfinite(result.sst + result.sst_error), sea)
        # A chunk that read as zeros, or as another day's, would miss by more.
        assert np.sqrt(np.nanmean((result.sst.values - seen) ** 2)) < 0.5
        return result

    def require_untorn(self, *allowed):
        """A new reader finds one of these. Plain Zarr may also refuse it, and so may no store."""
        try:
            found = self.observations()
        except AssertionError:
            raise
        except Exception:
            if self.versioned and {} not in allowed:
                raise
            return
        assert found in allowed

    @property
    def _local(self):
        return "://" not in self.output

    def _bucket(self):
        import icechunk

        if not self.output.startswith("s3"):
            return repositories.storage_of(Location.parse(self.output, self._reach))
        return icechunk.s3_storage(
            bucket=self.storage.name,
            prefix=self.name,
            endpoint_url=self.storage.endpoint,
            region="us-east-1",
            access_key_id="testing",
            secret_access_key="testing",
            allow_http=True,
            force_path_style=True,
        )

    def _settings(self):
        return {"var": "sst", "skip_bad_files": True, **OPTIONS}

    def _path(self, day):
        return self.inputs / f"{day:03}.nc"

    def _touch(self, day):
        """Downloads that follow within one tick of the clock still get times of their own."""
        self._written += 1
        os.utime(self._path(day), (self._written, self._written))
