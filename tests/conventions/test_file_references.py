from xdineof import Settings
from xdineof.conventions.references import named_files, split


def test_the_last_mark_parts_file_and_variable():
    assert split("run#2/mask.nc#sea") == ("run#2/mask.nc", "sea")
    assert split("mask.nc") == ("mask.nc", None)
    assert split("mask.nc#") == ("mask.nc", "")


def test_settings_name_each_file_once():
    own = {"name": "sst", "mask": "a.nc#sea", "validation": "b.nc#points", "climatology": "fit"}
    settings = Settings(mask="a.nc#lakes", variables=[own], eofs="earlier.zarr")
    assert named_files(settings) == ["a.nc", "b.nc", "earlier.zarr"]
    assert named_files(Settings(eofs="pairwise")) == []


def test_paths_serve_as_text(tmp_path):
    own = {"name": "sst", "inputs": tmp_path, "mask": tmp_path / "a.nc#sea"}
    settings = Settings(variables=[own], scratch=tmp_path, eofs=tmp_path / "b.zarr")
    assert settings.variables[0].inputs == (settings.scratch,) == (str(tmp_path),)
    assert named_files(settings) == [str(tmp_path / "a.nc"), str(tmp_path / "b.zarr")]
