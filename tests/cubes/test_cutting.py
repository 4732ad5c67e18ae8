"""Regions, tiles and plans."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from xdineof import InputError, Settings
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.plan import WANTED_TASKS, block_shape
from xdineof.cubes.regions import count_regions, indices_of, read_at
from xdineof.cubes.tiles import Tiling, tile_areas
from xdineof.execution.cluster import Cluster
from xdineof.methods import make_plan
from xdineof.reading import Grid

quick = settings(derandomize=True, max_examples=40, deadline=None)


def grid(lat, lon):
    return Grid.from_dataset(xr.Dataset(coords={"lat": lat, "lon": lon}), ["lat", "lon"])


@quick
@given(*(st.lists(st.integers(0, 5), min_size=1, max_size=8) for _ in range(3)))
def test_read_at_is_outer_indexing(t, y, x):
    cube = np.arange(216).reshape(6, 6, 6)
    np.testing.assert_array_equal(
        read_at(cube.__getitem__, *map(np.array, (t, y, x))), cube[np.ix_(t, y, x)]
    )


@quick
@given(
    st.integers(1, 90), st.integers(2, 150), st.integers(8, 64), st.booleans(), st.integers(0, 99)
)
def test_tapers_add_up_to_one_over_the_sea(rows, columns, side, whole_globe, seed):
    lon = np.arange(columns) * (360 if whole_globe else 50) / columns
    domain = np.kron(np.random.default_rng(seed).random((5, 8)) < 0.6, np.ones((20, 20), bool))[
        :rows, :columns
    ]
    record = SimpleNamespace(grid=grid(np.linspace(-80, 80, rows), lon), domain=domain)
    total = np.zeros(domain.shape)
    for area in tile_areas(record, Tiling(side)):
        np.add.at(
            total,
            np.ix_(indices_of(area.patch[0]), indices_of(area.patch[1]) % columns),
            np.outer(*area.taper),
        )
    np.testing.assert_allclose(total[domain], 1, atol=1e-6)


def test_longitude_shrinks_with_latitude_and_runs_on_round_the_globe():
    geometry = Geometry(grid(np.arange(0, 70.0), np.arange(-179.5, 180)))
    for row, width in ((0, 111.2), (60, 55.6)):
        y, x = geometry.positions(np.arange(3), np.arange(-2, 2), row)
        np.testing.assert_allclose(np.diff(y), 111.2, rtol=1e-3)
        np.testing.assert_allclose(np.diff(x), width, rtol=1e-3)


def series(shape, chunks, source="in.nc"):
    return SimpleNamespace(
        name="sst",
        shape=shape,
        chunks=chunks,
        grid=SimpleNamespace(shape=shape[1:]),
        time=range(shape[0]),
        dtype=np.dtype("f4"),
        errors=None,
        is_remote="://" in source,
        in_remote_files="://" in source,
    )


def plan(source, limit, method="auto"):
    return make_plan(
        [source], Settings(method=method, workers=2), Cluster(None, 2, limit, limit, 2)
    )


@quick
@given(
    st.integers(3, 200_000),
    st.integers(1, 5000),
    st.integers(1, 9000),
    st.booleans(),
    st.integers(250, 16_000),
    st.sampled_from(["in.nc", "s3://bucket/in.nc"]),
)
def test_a_plan_fits_or_names_a_limit_that_does(images, rows, columns, by_image, megabytes, url):
    source = series(
        (images, rows, columns),
        (1, rows, columns) if by_image else (min(images, 5000), 16, 16),
        url,
    )
    try:
        found = plan(source, megabytes * 10**6)
    except InputError as refusal:
        megabytes = int(str(refusal).split("--memory-limit ")[1].split("MB")[0])
        found = plan(source, megabytes * 10**6)
    (layout,) = found.layouts
    assert layout.task_bytes < megabytes * 10**6
    cached = found.cluster.cache.memory if "://" in url else 0
    assert layout.task_bytes + cached < found.worker_bytes < megabytes * 10**6
    for axis, size in enumerate(layout.shape):
        # No two tasks may share a chunk.
        for task, chunks in (
            (layout.intake, layout.chunks),
            (layout.block, layout.chunks),
            (layout.written, layout.output_chunks),
            (layout.written, layout.block),
        ):
            assert task[axis] >= size or task[axis] % chunks[axis] == 0


def test_a_job_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match="needs --memory-limit"):
        plan(series((7300, 4320, 8640), (1, 4320, 8640)), 5 * 10**8, "dineof")


@pytest.mark.parametrize("shape", [(730, 192, 192), (3000, 100, 100), (400, 500, 500)])
def test_a_long_record_has_blocks_enough_for_a_cluster(shape):
    blocks = count_regions(shape, block_shape(shape, budget=10**10))
    assert blocks >= 0.9 * WANTED_TASKS
