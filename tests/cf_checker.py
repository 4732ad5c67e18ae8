"""The IOOS compliance checker, with the standard-name table that it ships."""

import warnings

from compliance_checker.suite import CheckSuite

DIMENSION_ORDER = "§2.4 Dimensions"
"""CF only recommends (time, y, x), and results keep their input's order."""


def complaints(path) -> dict[str, list[str]]:
    """Every requirement and recommendation of CF 1.11 that the file misses."""
    suite = CheckSuite()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        suite.load_all_available_checkers()
        with suite.load_dataset(str(path)) as dataset:
            # This attribute would make the checker download a table.
            assert "standard_name_vocabulary" not in dataset.ncattrs()
            ((results, crashes),) = suite.run_all(dataset, ["cf:1.11"], skip_checks=[]).values()
    assert len(results) > 10 and not crashes
    return {result.name: result.msgs for result in results if result.value[0] != result.value[1]}
