"""What the read stage counts, and how little of it reaches the client."""

from dataclasses import replace

import numpy as np
import pytest

from archives import save, sea
from xdineof.commands.session import connected
from xdineof.conventions import flag_values
from xdineof.cubes.regions import whole
from xdineof.execution import trees
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.execution.runner import Runner
from xdineof.methods import make_plan
from xdineof.reading import open_series
from xdineof.settings import Settings
from xdineof.stages import intake, pixel_counts
from xdineof.stages.pixel_counts import gap_flags
from xdineof_tasks import oddities


@pytest.mark.parametrize("piece", [(1, 64, 96), (2, 32, 48), (16, 32, 96)])
def test_the_client_receives_one_compact_map_however_many_tasks_read(piece, tmp_path, monkeypatch):
    data, maps, stream = sea(150, 64, 96), [], Runner.stream
    settings = Settings.parse({"min_coverage": 0.5})
    (series,) = open_series([str(save(data, tmp_path / "in.nc"))], settings)

    def watched(*arguments, **keywords):
        for result in stream(*arguments, **keywords):
            trees.flatten(result, lambda _, array: maps.append(array.nbytes * (array.size > 100)))
            yield result

    monkeypatch.setattr(Runner, "stream", watched)
    monkeypatch.setattr(pixel_counts, "BAND_COLUMNS", 40)
    with connected(settings) as cluster:
        (layout,) = make_plan([series], settings, cluster).layouts
        job = Job(settings, cluster, Stages())
        record = intake.stage(job, series, replace(layout, chunks=(1, 32, 48), intake=piece))
        flags = gap_flags(job, record)[whole((1, 64, 96))][0]

    counts = data.sst.count("time").values
    # Beside the map comes the sample for the look at the values, whose size has a fixed limit.
    assert sum(maps) == 2 * counts.size + 4 * oddities.IMAGES * oddities.CELLS
    np.testing.assert_array_equal(record.census.per_pixel, counts)
    for area in [np.s_[0:64, 0:96], np.s_[0:64, 0:7], np.s_[0:9, 0:7], np.s_[3:9, 5:7]] * 2:
        assert record.census.within(*area) == counts[area].sum()
    np.testing.assert_array_equal(record.census.per_image, data.sst.count(("lat", "lon")))
    np.testing.assert_array_equal(record.domain, counts > 0)
    np.testing.assert_array_equal(flags == flag_values.LAND, counts == 0)
    np.testing.assert_array_equal(flags == flag_values.FILLED, record.usable_pixels(0.5))
