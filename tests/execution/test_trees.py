import numpy as np
import pytest

from xdineof.execution import trees

TABLE = np.arange(12.0).reshape(3, 4)


@pytest.mark.parametrize(
    "array", [TABLE, TABLE.T, TABLE[::2, 1:], TABLE[:0], np.array(True), TABLE.astype("M8[s]")]
)
def test_an_array_comes_back_with_its_values_and_its_order(array):
    found = trees.from_bytes(trees.to_bytes({"line\n": (np.arange(3, dtype="i1"), array, np.inf)}))
    _, back, number = found["line\n"]
    np.testing.assert_array_equal(back, array, strict=True)
    assert (np.isfortran(back), back.flags.writeable, number) == (np.isfortran(array), True, np.inf)


def test_a_call_without_a_result_is_read_back_as_none():
    assert trees.from_bytes(trees.to_bytes(None)) is None
