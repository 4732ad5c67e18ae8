"""Separate waters and single pixels keep what is their own."""

import numpy as np
import pytest

import xdineof
from archives import command, load, save
from simulated import miss, observed, smooth, z

SHAPE = (70, 30, 40)


def waters(kind):
    """A sea with another water beside it, and the mask of that other one."""
    sea = 12 + 0.6 * smooth(SHAPE, (3, 5, 5), 1)
    other = 16 + 2 * smooth((70, 1, 1), (3, 0, 0), 8) + 0.2 * smooth(SHAPE, (2, 3, 3), 2)
    truth, own = np.where(np.arange(40) < 24, sea, np.nan), np.zeros(SHAPE[1:], bool)
    own[{"lake": np.s_[10:16, 26:32], "isthmus": np.s_[:, 26:], "fjord": np.s_[:, 26:29]}[kind]] = 1
    if kind == "fjord":
        other += (sea - other) * np.clip(1 - np.arange(30) / 10, 0, 1)[:, None]
        truth[:, :2, 24:26] = sea[:, :2, 24:26]
    return np.where(own, other, truth), own


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("lake", "auto"),
        ("fjord", "auto"),
        pytest.param("isthmus", "auto", marks=pytest.mark.slow),
        pytest.param("isthmus", "dineofoi", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_separate_water_is_filled_nearly_as_well_as_on_its_own(kind, method):
    truth, own = waters(kind)
    data = observed(truth, cover=0.55)
    gaps = data.isnull().values & own
    both, alone = (xdineof.fill(each, method=method) for each in (data, data.where(own)))
    assert miss(both, truth, gaps) < 1.4 * miss(alone, truth, gaps)
    assert 0.6 < z(both, truth, gaps) < 1.8


def test_a_lake_that_follows_the_sea_borrows_from_it():
    whole, (truth, own) = smooth(SHAPE, (1, 7, 7), 1), waters("lake")
    truth = whole + 0 * truth
    data = observed(truth, cover=0.55)
    gaps = data.isnull().values & own
    both, alone = (miss(xdineof.fill(each), truth, gaps) for each in (data, data.where(own)))
    assert both < 0.85 * alone


def vegetation():
    truth = 0.75 + 0.05 * smooth((1, 30, 30), (0, 1, 1), 1)
    truth = truth + 0.02 * smooth((92, 30, 30), (2, 3, 3), 2)
    return truth + 0.08 * np.sin(2 * np.pi * np.arange(92) / 46)[:, None, None]


@pytest.mark.parametrize("method", ["auto", pytest.param("dineofoi", marks=pytest.mark.slow)])
def test_lasting_changes_survive_and_stay_in_their_pixels(method):
    truth = vegetation()
    truth[50:, 10:13, 10:13] -= 0.5
    truth[30:, 22, 22] -= 0.5
    truth[40:, 5, 24] -= 0.4 * np.exp(-np.arange(52) / 25)
    truth[20:45, 24, 5] += 0.3
    misses = abs(xdineof.fill(observed(truth, 0.02, 0.5, "8D"), method=method).v.values - truth)
    typical = np.quantile(misses, 0.75, axis=0)  # The date of a step under cloud is unknown.
    assert typical.max() < 0.05


@pytest.mark.slow
def test_a_change_after_the_fit_survives_an_update(store):
    truth = vegetation()
    truth[78:, 22, 22] -= 0.5
    data = observed(truth, 0.02, 0.3, "8D").to_dataset()
    for action, part in (("fill", slice(70)), ("update", slice(70, None))):
        path = save(data.isel(time=part), store.parent / f"{action}.nc")
        assert command(action, path, "-o", store) == 0
    assert miss(load(store), truth, np.s_[82:, 22, 22]) < 0.06
