"""Kerchunk references to the chunks of a NetCDF-4 file."""

import base64
import json

import fsspec
import h5py
import pytest
from numpy.testing import assert_array_equal

import xdineof
from reading.exports import QUICK, cloudy, field, filled

DATA = cloudy(field(units="K"))


def references(path, url):
    """Write the file, and return the references that Kerchunk would make of it."""
    data = DATA.assign_coords(time=("time", range(8), {"units": "days since 2020-04-01"}))
    data.to_netcdf(path, encoding={"v": {"zlib": True, "shuffle": True, "chunksizes": (3, 12, 8)}})
    refs = {".zgroup": json.dumps({"zarr_format": 2})}

    def describe(name, chunks, filters):
        own = data[name] if name != "v" else data
        layout = {"shape": own.shape, "chunks": chunks, "dtype": own.dtype.str, "order": "C"}
        codecs = {"compressor": None, "filters": filters, "fill_value": None, "zarr_format": 2}
        refs[f"{name}/.zarray"] = json.dumps(layout | codecs)
        refs[f"{name}/.zattrs"] = {"_ARRAY_DIMENSIONS": own.dims, **own.attrs}

    for name in data.dims:
        describe(name, data[name].shape, None)
        refs[f"{name}/0"] = "base64:" + base64.b64encode(data[name].values.tobytes()).decode()
    describe("v", (3, 12, 8), [{"id": "shuffle", "elementsize": 4}, {"id": "zlib", "level": 4}])
    with h5py.File(path) as file:
        for chunk in map(file["v"].id.get_chunk_info, range(file["v"].id.get_num_chunks())):
            key = ".".join(
                str(at // size) for at, size in zip(chunk.chunk_offset, (3, 12, 8), strict=True)
            )
            refs[f"v/{key}"] = [url, chunk.byte_offset, chunk.size]
    return refs


@pytest.mark.parametrize("version", [0, 1])
def test_they_are_read(tmp_path, version):
    refs = references(tmp_path / "data.nc", "{{u}}" if version else "data.nc")
    whole = {"version": 1, "templates": {"u": str(tmp_path / "data.nc")}, "refs": refs}
    (tmp_path / "index.json").write_text(json.dumps(whole if version else refs))
    got = filled(tmp_path / "*.json", tmp_path / "a.zarr")
    assert_array_equal(got, DATA)
    assert_array_equal(got.time, DATA.time)


def test_a_missing_or_shortened_file_is_named(tmp_path):
    path, index = tmp_path / "data.nc", tmp_path / "index.json"
    index.write_text(json.dumps(references(path, str(path))))
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(xdineof.InputError, match=r"beyond the end of .*data\.nc"):
        xdineof.fill(index, **QUICK)
    path.unlink()
    with pytest.raises(xdineof.InputError, match=r"data\.nc does not exist"):
        xdineof.fill(index, **QUICK)
    with pytest.raises(xdineof.InputError, match=r"Kerchunk references.*\*\.json"):
        xdineof.fill(tmp_path, **QUICK)


def test_remote_references_do_not_lead_to_local_files(tmp_path):
    refs = references(path := tmp_path / "data.nc", str(path))
    fsspec.filesystem("memory").pipe_file("/kerchunk/index.json", json.dumps(refs).encode())
    with pytest.raises(xdineof.InputError, match="may name only buckets"):
        xdineof.fill("memory://kerchunk/index.json", **QUICK)
