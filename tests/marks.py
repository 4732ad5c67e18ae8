"""Marks for tests with many cases."""

import pytest


def slow_except(cases, *quick):
    """Mark all cases as slow but those that begin as one of `quick`."""
    return [
        pytest.param(case, marks=() if case.startswith(quick) else pytest.mark.slow)
        for case in cases
    ]
