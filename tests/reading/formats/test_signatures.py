"""Formats that are not read are named, with a command that a shell takes as meant."""

import gzip
import shlex

import pytest

from reading.samples import observations, read, split
from xdineof import InputError

HDF4 = b"\x0e\x03\x13\x01" + bytes(60)


def refusal(*inputs):
    with pytest.raises(InputError) as caught:
        read(*inputs)
    fault, _, command = str(caught.value).rpartition(" with: ")
    return fault, shlex.split(command)


@pytest.mark.parametrize(
    ("suffix", "start", "name", "program"),
    [
        ("hdf", HDF4, "HDF4", "gdalmdimtranslate"),
        ("grib2", b"GRIB\0\0\0\x02", "GRIB", "cdo"),
        ("grb", b"HTXA50 KWBC 010000\r\r\nGRIB\0\x10\0\x01", "GRIB", "cdo"),
        ("jp2", b"\0\0\0\x0cjP  \r\n\x87\n", "JPEG 2000", "gdal_translate"),
        ("asc", b"NCOLS 4\nNROWS 2\n", "Esri ASCII", "gdal_translate"),
        ("bil", bytes(40), "ENVI", "gdal_translate"),
        ("zip", b"PK\x03\x04", "ZIP", "unzip"),
    ],
)
def test_a_file_a_folder_and_a_glob_name_the_format(tmp_path, suffix, start, name, program):
    path = tmp_path / f"-it's $(here); a `day`.{suffix}"
    path.write_bytes(start)
    (tmp_path / "-a.jpg").write_bytes(b"\xff\xd8\xff")
    for given in (path, tmp_path, tmp_path / f"*.{suffix}"):
        fault, command = refusal(given)
        assert name in fault and command[0] == program and command.count(str(path)) == 1


def test_the_command_never_overwrites_its_source_and_ends_the_message(tmp_path):
    (path := split(observations(), tmp_path) / "other.nc").write_bytes(HDF4)
    fault, command = refusal(tmp_path)
    assert "--skip-bad-files" in fault
    assert command[1:] == [str(path), str(tmp_path / "other.converted.nc")]


def test_a_zipped_file_is_unzipped_first(tmp_path):
    (tmp_path / "a.hdf.gz").write_bytes(gzip.compress(HDF4))
    names = [str(tmp_path / name) for name in ("a.hdf.gz", "a.hdf", "a.nc")]
    expected = ["gzip", "-dk", names[0], "&&", "gdalmdimtranslate", *names[1:]]
    assert refusal(names[0])[1] == refusal(tmp_path)[1] == expected
