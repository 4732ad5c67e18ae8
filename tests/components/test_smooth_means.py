"""The smooth means carry a short record, whose pixels are seen too seldom for their own."""

import xdineof
from simulated import miss, observed, smooth
from variants import auto_without


def test_the_smooth_means_gain_in_a_short_cloudy_record():
    truth = smooth((6, 64, 64), (0, 5, 5), 1)
    data = observed(truth, noise=0.03, cover=0.3)
    result, gaps = xdineof.fill(data), (data.isnull() & data.notnull().any("time")).values
    with auto_without("smooth_means"):
        assert miss(result, truth, gaps) < 0.8 * miss(xdineof.fill(data), truth, gaps)
