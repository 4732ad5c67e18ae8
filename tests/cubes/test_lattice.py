"""Parameters on a lattice of regions and seasons."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from xdineof.cubes.regional import Interpolated, PerImageNodes
from xdineof.cubes.regions import whole
from xdineof_tasks.lattice import Lattice

quick = settings(derandomize=True, max_examples=25, deadline=None)
SHAPE = (9, 13, 22)


def lattice_of(nodes, periodic=False):
    return Lattice(nodes, SHAPE[1:], periodic, np.linspace(0, 1, SHAPE[0], endpoint=False))


lattices = st.builds(
    lattice_of,
    st.tuples(st.sampled_from([1, 4]), st.integers(1, 4), st.integers(1, 5)),
    st.booleans(),
)


def test_values_are_interpolated_between_the_centres_of_the_regions():
    lattice, values = lattice_of((1, 3, 4)), np.random.default_rng(0).random((9, 3, 4), "f4")
    centres = [(np.arange(n) + 0.5) * size / n - 0.5 for n, size in ((3, 13), (4, 22))]
    places = [np.arange(size).clip(c[0], c[-1]) for c, size in zip(centres, SHAPE[1:], strict=True)]
    expected = RegularGridInterpolator(centres, values.transpose(1, 2, 0))(
        tuple(np.meshgrid(*places, indexing="ij"))
    ).transpose(2, 0, 1)
    region = slice(2, 7), slice(6, 13), slice(3, 9)
    np.testing.assert_allclose(PerImageNodes(lattice, values).read(region), expected[region], 1e-5)
    np.testing.assert_allclose(
        Interpolated(lattice, values[:1]).read(whole(SHAPE))[4], expected[0], 1e-5
    )


@quick
@given(lattices, st.integers(0, 99))
def test_cells_points_and_regions_agree(lattice, seed):
    rng = np.random.default_rng(seed)
    values = rng.random((2, *lattice.nodes))
    cube = Interpolated(lattice, values[1]).read(whole(SHAPE))
    assert values[1].min() - 1e-6 <= cube.min() and cube.max() <= values[1].max() + 1e-6

    images, pixels = rng.integers(9, size=50), rng.integers(13 * 22, size=50)
    around = lattice.at_points(images, pixels)
    at_points = around.interpolate(values[1])
    np.testing.assert_allclose(at_points, cube.reshape(9, -1)[images, pixels], 1e-5)
    # Sharing points out among the nodes is the transpose of interpolating to them.
    amounts = rng.random((1, 50))
    assert np.sum(around.sums(amounts) * values[1]) == pytest.approx(amounts[0] @ at_points)

    region = slice(1, 5), slice(4, 12), slice(15, 22)
    stored = values.reshape(-1, *lattice.nodes[1:])
    assert lattice.mean(stored, region)[1] == pytest.approx(cube[region].mean(), 1e-5)
    sums = np.zeros((1, *lattice.nodes))
    lattice.add_to(sums, np.array([3.0]), region)
    assert np.sum(sums * values[1]) == pytest.approx(3 * cube[region].mean(), 1e-5)


def test_there_is_no_seam_at_the_date_line_or_the_new_year():
    lattice = Lattice((4, 1, 5), (1, 400), True, np.linspace(0, 1, 365, endpoint=False))
    values = np.random.default_rng(0).random((4, 1, 5))
    cube = Interpolated(lattice, values).read(whole((365, 1, 400)))
    assert abs(cube - np.roll(cube, 1, axis=0)).max() < 4 / 365
    assert abs(cube - np.roll(cube, 1, axis=2)).max() < 5 / 400


def test_a_node_follows_its_own_data_and_without_any_its_neighbours():
    truth, counts = np.ones((4, 5, 9)), np.full((4, 5, 9), 1e5)
    truth[:, :, 5:] = 10
    truth[1, 2, 1], truth[2, 2, 1] = 3, 50
    counts[:, 2, 7], counts[2, 2, 1] = 0, 1
    (found,) = lattice_of(truth.shape).pooled((truth * counts)[None], counts, 100)
    assert found[1, 2, 1] == pytest.approx(3, 0.01)
    assert found[0, 2, 7] == pytest.approx(10, 0.01)
    assert 1 < found[2, 2, 1] < 2
