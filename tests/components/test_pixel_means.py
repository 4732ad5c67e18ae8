"""Each pixel's own mean keeps fixed detail where the EOFs have too little to go by."""

import numpy as np
import pytest

import xdineof
from archives import load
from simulated import miss, observed, smooth
from variants import auto_without


@pytest.mark.parametrize(("images", "added"), [(6, 0), (40, 10)], ids=["short record", "update"])
@pytest.mark.slow
def test_fixed_detail_is_kept_under_clouds(tmp_path, images, added):
    detail = np.random.default_rng(0).standard_normal((48, 48))
    truth = detail + 0.5 * smooth((images, 48, 48), (2, 4, 4), 1)
    data, fitted = observed(truth, cover=0.4 if added else 0.3), images - added
    gaps = (data.isnull() & data[:fitted].notnull().any("time")).values
    gaps[: fitted if added else 0] = False

    def rmse(store):
        xdineof.fill(data[:fitted], output=store)
        if added:
            xdineof.update(data[fitted:], output=store)
        return miss(load(store), truth, gaps)

    with auto_without("pixel_means"):
        without = rmse(tmp_path / "without.zarr")
    assert rmse(tmp_path / "with.zarr") < 0.93 * without
