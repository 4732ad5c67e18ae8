"""Settings that have no effect are reported."""

import logging

import pytest

import xdineof
from reading.samples import flag_like, in_memory, observations

QUICK = {"method": "dineof", "modes": 1, "filter_alpha": 0}


def reports(caplog):
    return [
        (r.message.split(" has")[0], r.levelname) for r in caplog.records if "no effect" in r.msg
    ]


@pytest.mark.parametrize(
    ("setting", "flag", "level"),
    [
        ({"level": 10}, "--level", "WARNING"),
        ({"min_quality": 4}, "--min-quality", "WARNING"),
        ({"date_pattern": "%Y%j"}, "--date-pattern", "WARNING"),
        ({"keep_where": "all"}, "--keep-where all", "WARNING"),
        ({"bbox": (170, 0, -170, 20)}, "--bbox", "INFO"),
        ({"start": "2019"}, "--start", "INFO"),
        ({"end": "2020"}, "--end", "INFO"),
        ({"duplicate_times": "mean"}, "--duplicate-times", "INFO"),
        ({"skip_bad_files": True}, "--skip-bad-files", "WARNING"),
    ],
)
def test_settings_without_effect(caplog, setting, flag, level):
    caplog.set_level(logging.INFO)
    in_memory(observations(), **setting)
    assert reports(caplog) == [(flag, level)]


def test_settings_with_effect_and_defaults_are_not_reported(caplog):
    caplog.set_level(logging.INFO)
    data = observations().expand_dims(depth=[0, 10])
    data["quality_level"] = flag_like(data.sst, [3, 5])
    period = {"start": "2020-01-02", "end": "2020-01-04"}
    in_memory(data, level=10, min_quality=0, bbox=(170, 0, 179, 20), **period)
    in_memory(observations())
    assert not reports(caplog)


def test_rules_and_missing_values_that_leave_nothing_out(caplog):
    caplog.set_level(logging.INFO)
    data = observations()
    xdineof.fill(data, keep_where="lat > 0", missing_value=-999, **QUICK)
    assert reports(caplog) == [("--keep-where", "WARNING"), ("--missing-value", "WARNING")]
    caplog.clear()
    xdineof.fill(data.fillna(-999), keep_where="lat > 10", missing_value=-999, **QUICK)
    assert not reports(caplog)
    assert f"sst: {int(data.sst.isnull().sum())} values" in caplog.text
    assert f"sst: {int(data.sst.sel(lat=10).count())} values" in caplog.text


def test_errors_that_are_all_unknown(caplog):
    data = observations()
    data["error"] = flag_like(data.sst, 0.0)
    xdineof.fill(data, error_var="error", **QUICK)
    assert "The errors of sst have no effect" in caplog.text
