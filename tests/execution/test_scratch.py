import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from xdineof.execution.scratch import LostChunkError, MemoryArray, StoredArray
from xdineof.storage.cache import CACHE
from xdineof.storage.locations import Location

SHAPE, CHUNKS = (5, 7, 6), (2, 3, 8)
VALUES = np.random.default_rng(0).normal(size=SHAPE).astype("f4")


def filled(array):
    array[:4, :3] = VALUES[:4, :3]
    array[:4, 3:, ...] = VALUES[:4, 3:]
    array[4] = VALUES[4]
    return array


def stored(folder):
    return StoredArray(Location.parse(folder), SHAPE, CHUNKS, "f4")


@pytest.fixture(scope="module", params=["memory", "folder"])
def array(request, tmp_path_factory):
    if request.param == "memory":
        return filled(MemoryArray(SHAPE, CHUNKS, "f4"))
    return pickle.loads(pickle.dumps(filled(stored(tmp_path_factory.mktemp("scratch")))))


def without_steps(key):
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(slice(p.start, p.stop) if isinstance(p, slice) else p for p in parts)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(key=basic_indices(SHAPE).map(without_steps) | st.integers(-5, 4))
def test_indexing_is_that_of_numpy(array, key):
    np.testing.assert_array_equal(array[key], np.asarray(VALUES[key]), strict=True)


def test_a_write_to_part_of_a_chunk_and_other_indices_are_refused(array):
    with pytest.raises(ValueError, match="whole chunks"):
        array[:3] = 0
    for key in [5, np.s_[::2], (0, 0, 0, 0)]:
        with pytest.raises(IndexError):
            array[key]


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(bytes(path.stat().st_size)),
        lambda path: path.write_bytes(path.with_name("c0.0").read_bytes()),
    ],
    ids=["missing", "empty", "truncated", "zeroed", "another chunk"],
)
def test_a_damaged_chunk_never_reads_as_numbers(tmp_path, damage):
    array = filled(stored(tmp_path))
    damage(tmp_path / "1/c1.0")
    assert np.array_equal(array[:2], VALUES[:2])
    with pytest.raises(LostChunkError, match=r"1/c1\.0 is missing or damaged"):
        array[2, 4]


def test_memory_that_was_not_written_or_was_freed_is_not_read():
    array = MemoryArray(SHAPE, CHUNKS, "f4")
    array[:2] = 1
    with pytest.raises(LookupError):
        array[1:3]
    array.remove()
    with pytest.raises(LookupError):
        array[:2]


@pytest.mark.parametrize("shape", [(70, 3, 8), (9, 30, 80), (1, 1, 1)])
def test_the_parts_of_an_array_hold_each_of_its_folders_once(tmp_path, shape):
    array = StoredArray(Location.parse(tmp_path), shape, CHUNKS, "f4")
    array[...] = np.zeros(shape, "f4")
    numbers = [number for part in array.parts() for number in part]
    assert numbers == sorted(int(path.name) for path in tmp_path.iterdir())


def test_land_takes_little_room(tmp_path):
    StoredArray(Location.parse(tmp_path), (1, 256, 256), (1, 256, 256), "f4")[...] = np.nan
    assert (tmp_path / "0/c0.0").stat().st_size < 2000


@pytest.mark.slow
def test_an_array_in_object_storage(s3):
    array = filled(stored(s3.url("array")))
    assert np.array_equal(array[1:, 2:5], VALUES[1:, 2:5])
    assert array.folder.is_object_store
    array.place((2, 2, 0)).remove()
    assert np.array_equal(array[...], VALUES) and not array.holds((2, 2, 0))
    CACHE.clear()
    with pytest.raises(LostChunkError):
        array[...]
