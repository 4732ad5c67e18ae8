import gzip
import io
import struct
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import FortranFile

from xdineof.commands.fortran import arrays, gher
from xdineof.commands.fortran.reference import Reference
from xdineof.errors import InputError

seeded = settings(derandomize=True, deadline=None, max_examples=200, database=None)
shapes = st.tuples(*[st.integers(1, 5)] * 3)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("gher") / "values"

    def from_bytes(content):
        path.write_bytes(content)
        return arrays.read(Reference.parse(str(path)), 10**7).values

    return from_bytes


def encoded(values, order=">", precision=4, per_record=7, excluded=9999.0, sizes=None):
    def record(payload):
        marker = struct.pack(f"{order}i", len(payload))
        return marker + payload + marker

    flat = np.where(np.isnan(values), excluded, values).astype(f"{order}f{precision}").ravel()
    sizes = sizes or values.shape[::-1]
    header = struct.pack(f"{order}5if", *sizes, precision, per_record, excluded)
    parts = (flat[i : i + per_record].tobytes() for i in range(0, flat.size, per_record))
    return b"".join(map(record, [*[b""] * 10, header, *parts]))


def test_the_shipped_mask(shared_data):
    path = shared_data / "formats/gher/seacoos2005.avhrr.mask"
    with FortranFile(path, header_dtype=">u4") as file:
        *_, expected = (file.read_record(">f4") for _ in range(12))
    mask = arrays.read(Reference.parse(str(path)), 10**7).values
    assert mask.shape == (1, 381, 361)
    np.testing.assert_array_equal(mask.ravel(), expected)


@seeded
@given(
    shapes,
    st.sampled_from("<>"),
    st.sampled_from([4, 8]),
    st.integers(1, 130),
    st.sampled_from([9999.0, -99.9, 1e20, np.nan]),
    st.sampled_from([bytes, gzip.compress]),
)
def test_every_layout_reads(read, shape, order, precision, per_record, excluded, wrap):
    values = np.arange(np.prod(shape)).reshape(shape) / 4
    values.flat[::3] = np.nan
    content = wrap(encoded(values, order, precision, per_record, excluded))
    np.testing.assert_array_equal(read(content), values)


@pytest.mark.parametrize("per_record", [5, 6, 100])
def test_written_files_are_fortran_records(read, monkeypatch, per_record):
    monkeypatch.setattr(gher, "RECORD_VALUES", per_record)
    values = np.array([[0.1, np.nan, 2], [3, 4, 5]])
    gher.write(stream := io.BytesIO(), values)
    np.testing.assert_array_equal(read(stream.getvalue()), values[None])
    assert stream.getvalue()[84:104] == struct.pack(">5i", 3, 2, 1, 8, per_record)
    assert len(stream.getvalue()) == 112 + 6 * 8 + 8 * (6 // per_record + 1)


@seeded
@given(
    shapes,
    st.dictionaries(st.integers(78, 160), st.integers(0, 255), max_size=3),
    st.integers(0, 300),
    st.booleans(),
)
def test_any_damage_gives_values_or_a_clear_error(read, shape, changes, length, zipped):
    content = encoded(np.arange(float(np.prod(shape))).reshape(shape))
    content = bytearray(gzip.compress(content, 0, mtime=0) if zipped else content)
    for position, byte in changes.items():
        content[position % len(content)] = byte
    for damaged in content, content[:length]:
        with suppress(InputError):
            assert read(damaged).nbytes <= len(damaged)


@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
@pytest.mark.parametrize("sizes", [(2**31 - 1,) * 3, (1000, 1000, 9), (-3, -3, -1), (0, 1, 1)])
def test_absurd_sizes_take_no_memory(read, sizes, wrap):
    content = wrap(encoded(np.ones(4), sizes=sizes))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"claims|truncated|negative|damaged"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
