"""Each pixel's own mean keeps fixed detail, and steadies the EOFs in images that they never saw."""

import numpy as np
import pytest

import xdineof
from archives import load
from simulated import miss, observed, smooth
from variants import auto_with
from xdineof.components.backgrounds.pixel_means import PixelMeans
from xdineof.components.backgrounds.smooth_means import SmoothMeans


@pytest.mark.parametrize("fitted", [40, 30], ids=["fill", "update"])
def test_fixed_detail_is_kept_under_clouds(store, fitted):
    truth = np.random.default_rng(0).standard_normal((32, 32)) + 0.2 * smooth((40, 32, 32), 2, 1)
    data = observed(truth)
    with auto_with(backgrounds=[SmoothMeans(), PixelMeans()]):
        xdineof.fill(data[:fitted], output=store)
        if fitted < len(data):
            xdineof.update(data[fitted:], output=store)
    last_gaps = data.isnull().values & (np.arange(40) >= 30)[:, None, None]
    assert miss(load(store), truth, last_gaps) < 0.2
