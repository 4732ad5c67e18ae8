"""The passes over every pixel, against dense solutions and on real workers."""

from collections import defaultdict

import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_task_stream

import xdineof
from archives import command, load, save
from scoring import PLAIN, choices
from services import dask_cluster
from xdineof import Settings
from xdineof.components.reduced import sources
from xdineof.cubes.fields import Constant, Stored
from xdineof.cubes.matrix import Panel
from xdineof.execution.cluster import Cluster
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.simulation import cloudy_sea
from xdineof.stages import decomposition, held, periods, refinement, sample
from xdineof_tasks.eof import complete, sketch


@pytest.fixture(params=["sketch", "Lanczos"])
def either_way(request, monkeypatch):
    """A long record is sketched unless it has enough areas."""
    if request.param == "Lanczos":
        monkeypatch.setattr(periods, "ENOUGH_AREAS", 1)


@pytest.fixture
def job():
    return Job(Settings(), Cluster(None, 2, 10**9, 10**9, 1), Stages())


def rows_of(cube, block, usable):
    panel = Panel(Stored(cube), Constant(1.0), Constant(False), cube.shape, block)
    return decomposition.Rows(panel, Stored(usable[None]))


@pytest.mark.parametrize("block", [(700, 14, 18), (16, 6, 18), (4, 5, 7)])
@pytest.mark.parametrize("images", [40, 700])
def test_passes_give_the_dense_svd_of_the_usable_pixels(job, either_way, images, block):
    rng = np.random.default_rng(0)
    series = rng.standard_normal((images, 40)) * 0.8 ** np.arange(40)
    cubes = np.tensordot(series, rng.standard_normal((2, 40, 14, 18)), (1, 1)).astype("f4")
    cubes[0, 1] = np.nan  # As in a lagged copy.
    usable, columns = rng.random((14, 18)) < 0.8, np.delete(np.arange(images), [3, 20])
    usable[:6] = False
    assert complete.gram_suits(len(columns), 5) == (images == 40)

    parts = [rows_of(cubes[:, member], block, usable) for member in (0, 1)]
    found = decomposition.leading_modes(job, parts, columns, 5, [usable.sum()] * 2)

    dense = np.nan_to_num(cubes[columns][:, :, usable]).astype(float)
    v, singular, u = np.linalg.svd(dense.reshape(len(columns), -1), full_matrices=False)
    energies = np.sum(u[:5].reshape(5, 2, -1) ** 2, axis=2).T * singular[:5] ** 2
    np.testing.assert_allclose(abs(found.vectors.T @ v[:, :5]), np.eye(5), atol=1e-3)
    np.testing.assert_allclose(found.energies, energies, rtol=2e-3)


@pytest.mark.parametrize("rank", [0, 2])
def test_lanczos_passes_take_a_matrix_of_fewer_modes_than_are_wanted(job, either_way, rank):
    rng = np.random.default_rng(1)
    cube = np.tensordot(rng.normal(size=(600, rank)), rng.normal(size=(rank, 4, 9)), 1).astype("f4")
    parts = [rows_of(cube, (64, 4, 9), np.ones((4, 9), bool))]
    found = decomposition.leading_modes(job, parts, np.arange(600), 4, [36])
    np.testing.assert_allclose(found.vectors.T @ found.vectors, np.eye(4), atol=1e-6)
    assert found.energies.sum() == pytest.approx(np.sum(cube**2), rel=1e-4)


def sketched(job, seed, block):
    """A cube of 3,000 pixels as a matrix, and six modes from a sketch of 384 sums."""
    rng = np.random.default_rng(seed)
    series = rng.standard_normal((520, 60)) / np.arange(1, 61)
    # Patterns with a mean would add up in the sums, if the signs did not cancel them.
    cube = np.tensordot(series, 1 + rng.standard_normal((60, 50, 60)), 1).astype("f4")
    parts = [rows_of(cube, block, np.ones((50, 60), bool))]
    modes = decomposition.leading_modes(job, parts, np.arange(520), 6, [3000])
    return cube.reshape(520, -1).astype(float), modes


def test_on_average_a_sketch_leaves_little_more_than_the_dense_svd(job, monkeypatch):
    monkeypatch.setattr(sketch, "FEWEST_MODES", 1)
    excess = []
    for seed in range(6):
        dense, modes = sketched(job, seed, (64, 25, 30))
        energies = np.linalg.eigvalsh(dense @ dense.T)[::-1]
        left = energies.sum() - np.sum((modes.vectors.T @ dense) ** 2)
        excess.append(left / energies[6:].sum() - 1)
        np.testing.assert_allclose(modes.energies[0], energies[:6], rtol=0.25)
    assert 1e-4 < np.mean(excess) < 2 / sketch.SUMS_PER_MODE


def test_a_sketch_does_not_depend_on_the_depth_of_the_blocks(job):
    (_, shallow), (_, deep) = (sketched(job, 0, (depth, 25, 30)) for depth in (64, 520))
    np.testing.assert_allclose(shallow.vectors, deep.vectors, atol=1e-5)


def sine(eofs, others):
    """Of the largest angle between two sets of orthonormal (mode, ...) EOFs."""
    eofs, others = (np.nan_to_num(np.reshape(np.asarray(e), (len(e), -1))) for e in (eofs, others))
    return np.linalg.norm(others - others @ eofs.T @ eofs, 2)


def test_a_pattern_that_the_sample_lacks_is_delivered(monkeypatch):
    rng = np.random.default_rng(0)
    patterns = rng.standard_normal((2, 30, 30))
    patterns[1, :20] = 0
    field = np.tensordot(rng.standard_normal((30, 2)), patterns, 1)
    field += 0.1 * rng.standard_normal(field.shape)
    monkeypatch.setattr(sample, "_choose", lambda *_: np.arange(200))
    result = xdineof.fill(
        xr.DataArray(field, dims=("time", "y", "x"), name="v"), modes=2, fit_pixels=200, **PLAIN
    )
    eofs = np.linalg.svd((field - field.mean()).reshape(30, -1), full_matrices=False)[2]
    assert choices(result)["passes_over_all_pixels"] >= 1
    assert sine(result.v_eof, eofs[:2]) < 0.01


@pytest.mark.slow
def test_passes_under_the_filter_converge_to_dineof_on_all_pixels(monkeypatch):
    sea = cloudy_sea((30, 24, 30), cover=0.3, eddies=0.3)
    options = {"method": "dineof", "modes": 2, "filter_alpha": 0.1, "tolerance": 1e-5}
    fits, find = [], sources.by_dineof
    monkeypatch.setattr(sources, "by_dineof", lambda *given: fits.append(find(*given)) or fits[-1])
    xdineof.fill(sea.sst, **options)
    for passes in (1, 60):
        monkeypatch.setattr(refinement, "MOST_PASSES", passes)
        xdineof.fill(sea.sst, fit_pixels=100, **options)
    exact, one, many = (source.fit.final for source in fits)
    first, last = (
        sine(own.amplitudes.T / 30**0.5, exact.amplitudes.T / 30**0.5) for own in (one, many)
    )
    assert last < min(1e-3, first / 5)
    np.testing.assert_allclose(many.gains, exact.gains, rtol=1e-3)
    np.testing.assert_allclose(many.powers, exact.powers, rtol=1e-3)


@pytest.mark.parametrize(
    ("pixels", "alpha", "kind"), [(200, 0, "oi"), (200, 0.05, "dineof"), (None, 0, "dineof")]
)
def test_the_store_says_whose_amplitudes_it_has_and_checks_those(pixels, alpha, kind):
    sea = cloudy_sea((30, 24, 30), cover=0.5, eddies=0.1)
    found = choices(
        xdineof.fill(sea.sst, method="dineof", modes=3, filter_alpha=alpha, fit_pixels=pixels)
    )
    assert found["amplitudes"] == kind
    assert (found["passes_over_all_pixels"] > 0) == bool(pixels)
    check = found["consistency"]
    assert (check["rms_difference"] < 1e-3 * check["rms_error"]) == (kind == "oi")


def test_saving_the_loadings_more_often_changes_nothing(monkeypatch):
    sea = cloudy_sea((30, 16, 20), cover=0.5, eddies=0.1)
    options = {"modes": 2, "max_iterations": 10, "tolerance": 1e-12, **PLAIN}
    expected = xdineof.fill(sea.sst, **options)
    monkeypatch.setattr(held, "STEP_PASSES", 3)
    np.testing.assert_allclose(xdineof.fill(sea.sst, **options).sst, expected.sst, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "task"), [("dineof", "lanczos-product"), ("auto", "gram-product")]
)
def test_both_of_two_workers_pass_over_all_pixels(tmp_path, method, task):
    sea = cloudy_sea((24, 260, 290), cover=0.4)
    source, flags = save(sea[["sst"]], tmp_path / "in.nc"), ["--method", method, "--max-modes", 4]
    with (
        dask_cluster(2) as cluster,
        Client(cluster.address, set_as_default=False) as observer,
        get_task_stream(observer) as stream,
    ):
        remote = ["-o", tmp_path / "out.zarr", "--scheduler", cluster.address]
        assert command("fill", source, *remote, *flags) == 0
    workers = defaultdict(set)
    for record in stream.data:
        if f"-{task}-" in record["key"][0] and not record["key"][0].startswith("shared"):
            workers[record["key"][0]].add(record["worker"])
    result = load(tmp_path / "out.zarr")
    found, pixels = choices(result), int(sea.sst.notnull().any("time").sum())
    assert workers and all(len(own) == 2 for own in workers.values())
    if method == "auto":
        assert found["fit_pixels"] == pixels
    else:
        # The sample is fitted within single tasks of another name.
        assert found["fit_pixels"] < 0.8 * pixels
        assert len(workers) == found["passes_over_all_pixels"]
        assert command("fill", source, "-o", tmp_path / "calm.zarr", *flags) == 0
        np.testing.assert_allclose(result.sst, load(tmp_path / "calm.zarr").sst, atol=2e-3)
