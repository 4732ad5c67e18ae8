"""Our gaps and values against netCDF4's, over random types, packings, fill values and ranges."""

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from reading.samples import in_memory, read, whole

TYPES = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"]
CASES = 40


def random_variable(rng):
    """Stored numbers around a range, and attributes in whatever type can hold them."""
    written = np.dtype(rng.choice(TYPES))
    unsigned = written.kind == "i" and written.itemsize < 4 and rng.random() < 0.3
    meant = np.dtype(f"u{written.itemsize}") if unsigned else written
    info = np.iinfo(meant if meant.kind != "f" and meant.itemsize < 4 else "i2")
    least, most = (0 if meant.kind == "u" else info.min), info.max
    width = int(rng.integers(20, rng.choice([100, (most - least) // 2])))
    low = int(rng.integers(least, most - width) if rng.random() < 0.5 else max(least, -5))
    near = rng.integers(low - width // 2, low + width + width // 2, 50)
    edges = [low - 1, low, low + width, low + width + 1, least, most]
    raw = np.clip([*near, *edges], least, most).astype(meant).view(written)
    raw = np.append(raw, np.array(netCDF4.default_fillvals[written.str[1:]], written))

    def in_any_type(values):
        values = np.array(values).astype(meant).view(written)
        with np.errstate(invalid="ignore"):
            kinds = [kind for kind in TYPES if (values.astype(kind) == values).all()]
        return values.astype(rng.choice(kinds))

    attrs = {"_Unsigned": "true"} if unsigned else {}
    real = rng.choice([np.float32, np.float64])
    if rng.random() < 0.6:
        attrs["scale_factor"] = real(rng.choice([0.01, 0.02, 1e-4, 0.5, 3, -0.1]))
    if rng.random() < 0.4:
        attrs["add_offset"] = real(rng.choice([273.15, -0.2, 149]))
    if rng.random() < 0.6:
        attrs["_FillValue"] = rng.choice(raw[:-1])
    if rng.random() < 0.3:
        attrs["missing_value"] = in_any_type(rng.choice(raw[:-1].view(meant), rng.integers(1, 3)))
    ends = {"valid_min": [low], "valid_max": [low + width], "valid_range": [low, low + width]}
    for key in ([], ["valid_range"], ["valid_min"], ["valid_max"], list(ends)[:2])[rng.integers(5)]:
        attrs[key] = in_any_type(ends[key])
    return raw, attrs


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 8))]
)
def test_gaps_and_values_are_those_of_netcdf4(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "a.nc"
    cases = {f"v{i}": random_variable(rng) for i in range(CASES)}
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in {"time": 2, "y": 1, "x": len(cases["v0"][0])}.items():
            file.createDimension(dim, size)
        for name, (raw, attrs) in cases.items():
            fill = attrs.get("_FillValue")
            variable = file.createVariable(name, raw.dtype, ("time", "y", "x"), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts({key: attrs[key] for key in attrs if key != "_FillValue"})
            variable[:] = raw
    with netCDF4.Dataset(path) as file:
        theirs = {name: file[name][:].astype(float).filled(np.nan) for name in cases}
    undecoded = xr.load_dataset(path, mask_and_scale=False)
    with warnings.catch_warnings(action="ignore"):
        decoded = xr.load_dataset(path)

    for name, (raw, attrs) in cases.items():
        expected, case = theirs[name], f"{raw.dtype} {attrs}"
        # Default fills are gaps to us in a few more cases: as floats, and as unsigned numbers.
        spare = np.arange(len(raw)) == len(raw) - 1
        spare |= (raw == -1) & ("_Unsigned" in attrs) & ("_FillValue" not in attrs)
        ours = whole(read(path, var=name))
        assert np.isnan(ours[np.isnan(expected)]).all(), case
        assert_allclose(ours[..., ~spare], expected[..., ~spare], 1e-6, 1e-4, err_msg=case)
        assert_array_equal(whole(in_memory(undecoded[name])), ours, case)
        # Unpacked to float32, neighbouring stored numbers may be one value.
        if attrs.get("scale_factor") != np.float32(1e-4) and "missing_value" not in attrs:
            unpacked = whole(in_memory(decoded[name]))[..., ~spare]
            assert_allclose(unpacked, ours[..., ~spare], 1e-6, 1e-4, err_msg=case)
