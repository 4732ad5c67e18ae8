"""One rule says what a clear gain is, and every decision is recorded."""

import numpy as np
import pytest

import xdineof
from scoring import choices, rms
from xdineof.components.validator import Validator
from xdineof.simulation import cloudy_sea
from xdineof_tasks.gains import LEAST_GAIN, LEAST_T

MISSES = np.random.default_rng(0).standard_normal(3200)
IMAGES = np.arange(3200) // 100


@pytest.mark.parametrize(
    ("factors", "is_clear"),
    [
        (0.9, True),
        (0.99, True),
        (0.998, False),
        (1.1, False),
        (np.where(IMAGES < 2, 0.1, 1), False),
    ],
    ids=["large", "small", "too small", "a loss", "in one place"],
)
def test_a_clear_gain_is_large_enough_and_holds_throughout(factors, is_clear):
    validator = Validator("v")
    assert validator.is_clear_gain("a step", MISSES, MISSES * factors, IMAGES, 2.0) == is_clear
    (decision,) = validator.recorded()
    assert (decision["step"], decision["taken"]) == ("a step", is_clear)
    assert decision["rmse_with"] == pytest.approx(2 * rms(MISSES * factors))


def test_chance_alone_is_seldom_a_clear_gain():
    rng, validator = np.random.default_rng(1), Validator("v")
    trials = MISSES + 0.3 * rng.standard_normal((200, 2, len(MISSES)))
    assert np.mean([validator.is_clear_gain("", *pair, IMAGES, 1) for pair in trials]) < 0.06


def test_a_fill_records_each_decision_by_that_rule():
    sea = cloudy_sea((24, 32, 40))
    result = xdineof.fill(sea.sst, covariate=sea.truth.rename("other"))
    decisions = choices(result)["decisions"]["sst"]
    assert {each["taken"] for each in decisions} == {True, False}
    for each in decisions:
        assert each["taken"] == (each["gain"] >= LEAST_GAIN and each["t"] > LEAST_T)
