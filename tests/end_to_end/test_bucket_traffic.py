"""What a run asks of a bucket."""

from collections import Counter

import numpy as np
import pytest
import xarray as xr
from aiobotocore.client import AioBaseClient

import xdineof
from archives import assert_same_result, save_daily, sea
from xdineof.api.filling import fill_output
from xdineof.cubes import plan
from xdineof.execution import scratch
from xdineof.output.result import Result
from xdineof.reading.formats import ranges
from xdineof.storage import fetching
from xdineof.storage.fetching import Declared

pytestmark = pytest.mark.slow
DINEOF = {"method": "dineof", "modes": 2, "filter_alpha": 0, "quiet": True}


class Traffic(Counter):
    """The requests of this process, by operation and key."""

    downloaded = 0

    def of(self, operation, part):
        return {key: n for (name, key), n in self.items() if name == operation and part in key}


@pytest.fixture
def traffic(monkeypatch):
    ask, seen = AioBaseClient._make_api_call, Traffic()

    async def counted(client, operation, parameters):
        seen[operation, parameters.get("Key", "")] += 1
        answer = await ask(client, operation, parameters)
        seen.downloaded += answer["ContentLength"] if operation == "GetObject" else 0
        return answer

    monkeypatch.setattr(AioBaseClient, "_make_api_call", counted)
    return seen


def upload(s3, folder):
    for path in folder.iterdir():
        s3.location(f"in/{path.name}").upload(path)


def test_a_file_is_fetched_once_and_not_again_by_an_update(s3, traffic, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_least_block", lambda shape: (4, 8, 10))
    monkeypatch.setattr(plan, "BLOCK_CELLS", (320, 320))
    data, output = sea(14), s3.url("out.zarr")
    upload(s3, save_daily(data.isel(time=slice(12)), tmp_path / "first"))
    xdineof.fill(s3.url("in"), output=output, **DINEOF)
    assert list(traffic.of("GetObject", "in/").values()) == [1] * 12
    assert not traffic.of("HeadObject", "in/")

    upload(s3, save_daily(data.isel(time=[12]), tmp_path / "next"))
    traffic.clear()
    assert xdineof.update(s3.url("in"), output=output, quiet=True)["images"]["sst"]["new"] == 1
    assert list(traffic.of("GetObject", "in/").values()) == [1]
    assert set(traffic.of("GetObject", "patterns/c/").values()) == {1}

    traffic.clear()
    assert xdineof.update(s3.url("in"), output=output, quiet=True)["action"] == "unchanged"
    assert not traffic.of("GetObject", "in/") and traffic.total() <= 60


def test_a_large_file_in_small_chunks_is_fetched_about_once(s3, traffic, tmp_path, monkeypatch):
    for name, size in {"BLOCK": 4096, "SMALL_FILE": 0, "LARGEST_WHOLE_FILE": 0}.items():
        monkeypatch.setattr(ranges, name, size)
    monkeypatch.setattr(plan, "_least_block", lambda shape: (4, 24, 32))
    monkeypatch.setattr(plan, "BLOCK_CELLS", (3072, 3072))
    (folder := tmp_path / "in").mkdir()
    for day, (_, image) in enumerate(sea(4, 96, 128).groupby("time")):
        image.to_netcdf(folder / f"{day}.nc", encoding={"sst": {"chunksizes": (1, 12, 16)}})
    upload(s3, folder)
    filled = xdineof.fill(s3.url("in"), **DINEOF)
    assert traffic.downloaded < 1.2 * sum(path.stat().st_size for path in folder.iterdir())
    xr.testing.assert_allclose(filled.sst, xdineof.fill(folder, **DINEOF).sst, atol=1e-4)


def test_a_chunk_of_a_replaced_store_is_never_served(s3, tmp_path):
    output, source = s3.url("out.zarr"), s3.url("in.zarr")
    for offset in (0, 5):
        data = sea(12) + offset
        data.to_zarr(source, mode="w", consolidated=False, storage_options=s3.options)
        assert xdineof.plan(source)  # It leaves the cache full, as the reading below does.
        xdineof.fill(source, output=output, overwrite=True, **DINEOF)
        stored = Result.open(s3.location("out.zarr")).array("observations/sst")
        np.testing.assert_array_equal(stored[...], data.sst)


@pytest.mark.parametrize("method", ["auto", "dineof", "dineofoi", "smoother"])
def test_calls_declare_the_chunks_that_they_read(method, tmp_path, monkeypatch):
    """On a file system in memory, which counts as remote."""
    monkeypatch.setattr(plan, "_least_block", lambda shape: (8, 16, 20))
    monkeypatch.setattr(plan, "BLOCK_CELLS", (2560, 2560))
    counts, declared, call = Counter(), fetching.ContextVar("declared"), Declared.__call__

    def declaring(function, *arguments):
        outer = declared.get(set())
        token = declared.set(outer | {fetch.key for fetch in function.reads(*arguments)})
        try:
            return call(function, *arguments)
        finally:
            declared.reset(token)

    def counted(fetches, fetch_each=fetching.fetch_each):
        counts.update(fetch.key in declared.get(()) for fetch in fetches)
        return fetch_each(fetches)

    monkeypatch.setattr(Declared, "__call__", declaring)
    monkeypatch.setattr(scratch.fetching, "fetch_each", counted)
    data, options = sea(32, 48, 60), {"method": method, "max_modes": 3, "tile_size": 32}
    xdineof.fill(data, output=tmp_path / "out.zarr", scratch=f"memory://{tmp_path.name}", **options)
    assert counts[False] < 0.05 * counts.total()
    xdineof.fill(data, output=tmp_path / "calm.zarr", **options)
    assert_same_result(tmp_path / "out.zarr", tmp_path / "calm.zarr")


@pytest.mark.parametrize("method", ["auto", "dineof"])
def test_the_plan_has_the_traffic_within_a_factor_of_two(s3, traffic, tmp_path, method):
    upload(s3, save_daily(sea(16, 100, 120), tmp_path / "in"))
    options = {"output": s3.url("out.zarr"), "method": method, "max_modes": 4, "quiet": True}
    planned = xdineof.plan(s3.url("in"), **options)["remote"]
    traffic.clear()
    traffic.downloaded = 0
    fill_output(s3.url("in"), options.pop("output"), xdineof.Settings(**options))
    assert 0.5 < planned["requests"] / traffic.total() < 2
    assert 0.5 < planned["fetched_bytes"] / traffic.downloaded < 2
