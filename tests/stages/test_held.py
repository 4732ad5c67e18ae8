"""What the client keeps while DINEOF searches for its modes."""

import gc
import shutil
import tracemalloc

import numpy as np
import pytest

from xdineof import Settings
from xdineof.cubes.fields import Constant, Stored
from xdineof.cubes.matrix import Panel
from xdineof.execution import origins
from xdineof.execution.cluster import Cluster
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.stages import held
from xdineof.storage.locations import Location
from xdineof_tasks.eof.resident import Fill
from xdineof_tasks.eof.temporal_filter import TemporalFilter

IMAGES, PIXELS = 3000, 40
UNFILTERED = TemporalFilter(np.arange(IMAGES, dtype=float), 0.0, 0)


def blocks_in(folder, passes):
    rng = np.random.default_rng(0)
    cube = rng.standard_normal((IMAGES, 1, PIXELS)).astype("f4")
    cube[rng.random(cube.shape) < 0.3] = np.nan
    panel = Panel(Stored(cube), Constant(1.0), Constant(False), cube.shape, cube.shape)
    settings = Settings(max_iterations=passes, tolerance=1e-12)
    job = Job(settings, Cluster(None, 1, 10**9, 10**9, 1), Stages(), Location.parse(folder))
    return held.HeldBlocks(job, [panel], np.arange(IMAGES), None)


@pytest.mark.slow
def test_past_steps_keep_no_state_in_memory_and_can_still_be_repeated(tmp_path, monkeypatch):
    monkeypatch.setattr(origins, "SHARED_BYTES", 1)
    blocks = blocks_in(tmp_path / "scratch", passes=2)
    current, sizes = blocks.zero, []
    tracemalloc.start()
    try:
        for _ in range(12):
            current = blocks.converge(current, UNFILTERED, 4, 4)
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[-1] - sizes[1] < current.state.subspace.nbytes

    loadings = current.loadings[0][...]
    shutil.rmtree(tmp_path / "scratch")
    np.testing.assert_array_equal(current.loadings[0][...], loadings)


def test_the_factors_of_unsaved_passes_stay_within_their_room(tmp_path, monkeypatch):
    monkeypatch.setattr(held, "UNSAVED_BYTES", room := 1_000_000)
    after, fills = Fill.after, []
    monkeypatch.setattr(Fill, "after", lambda *given: fills.append(after(*given)) or fills[-1])
    blocks = blocks_in(tmp_path / "scratch", passes=20)
    blocks.converge(blocks.zero, UNFILTERED, 4, 4)
    sizes = [sum(each.basis.nbytes + each.modes.nbytes for each in fill.refills) for fill in fills]
    assert room / 2 < max(sizes) <= room
