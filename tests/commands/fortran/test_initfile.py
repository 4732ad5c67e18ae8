from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xdineof.commands.fortran.initfile import MAX_BYTES, load, parse
from xdineof.commands.fortran.reference import Reference
from xdineof.errors import InputError

seeded = settings(derandomize=True, deadline=None, max_examples=300, database=None)
LEAST = "data = ['a.nc#sst']\nresults = ['b.nc#sst']\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_syntax(encoding, end):
    lines = [
        "data = [ 'my sea!.nc#sst' , \"b (1).gher\" ]  ! it's Liège",
        "  # nev = 9",
        "\tresults=['x#2.nc#a','y'] # the 'results",
        "nev = 7;",
        "toliter = 2.D-4",
        "seed = -3",
    ]
    setup = parse(end.join(lines).encode(encoding), "init")
    assert [(str(each.path), each.variable) for each in (*setup.data, *setup.results)] == [
        ("my sea!.nc", "sst"),
        ("b (1).gher", None),
        ("x#2.nc", "a"),
        ("y", None),
    ]
    assert (setup.nev, setup.toliter, setup.seed) == (7, 2e-4, -3)


@pytest.mark.parametrize(
    ("lines", "notice"),
    [
        ("ncv = 10", "line 3: ncv has no effect"),
        ("cloud_size = 500", "cloud_size has no effect"),
        ("NEV = 5", "did you mean nev?"),
        ("nev 5", "line 3 has no effect"),
        ("nev = 5\nnev = 6", "earlier value has no effect"),
        ("time = 't'", "time has no effect"),
        ("alpha = 0.1\nnumit = 0", "alpha has no effect"),
        ("EOF.V = 'v'", "EOF.V has no effect"),
        ("eof = 1\nEOF.U = ['u', 'w']", "extra ones have no effect"),
        ("clouds = 'c'\nseed = 1", "seed has no effect"),
    ],
)
def test_what_has_no_effect_is_reported(lines, notice, caplog):
    parse((LEAST + lines).encode(), "init")
    assert len(caplog.messages) == 1
    assert notice in caplog.text


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("nev = 5.5", "line 3: nev: give a whole number"),
        ("alpha = nan", "not negative"),
        ("alpha = 1e999", "not negative"),
        ("rec = 2", "from 0 to 1"),
        ("time = 't", "not closed"),
        ("mask = ['a',", "on one line"),
        ("mask = ['a', 'b']", "1 data and 2 mask"),
        ("data = []", "sets no data"),
        ("data = ['a#']", "FILE#VARIABLE"),
        ("data = ['a(1:2:9)']", "ranges"),
        ("data = ['s3://bucket/a.nc#b']", "local files"),
        ("neini = 6\nnev = 5", "above nev"),
        pytest.param("!" * MAX_BYTES, "larger than", id="large"),
        pytest.param("mask = " + "'a'  " * 150_000 + "x", "on one line", id="long list"),
        pytest.param("alpha = " + "1" * 900_000 + "x", "not negative", id="long number"),
        pytest.param("junk = 1\n" * 100_000, "unknown lines", id="many lines"),
    ],
)
def test_faults(lines, message):
    with pytest.raises(InputError, match=message):
        parse((LEAST + lines).encode(), "init")


def test_an_unreadable_file(tmp_path):
    for path in tmp_path, tmp_path / "absent":
        with pytest.raises(InputError, match="cannot read"):
            load(path)


@seeded
@given(st.binary(max_size=200), st.booleans())
def test_any_bytes_give_a_setup_or_a_clear_error(noise, valid_start):
    with suppress(InputError):
        assert parse(LEAST.encode() * valid_start + noise, "init").data


@seeded
@given(
    st.sampled_from(["data", "mask", "time", "nev", "alpha", "seed", "Output", "EOF.U", "eof"]),
    st.lists(st.sampled_from([*"[]'\",#!():;=-+. \0\n019ed٣é", "end", "'a'"]), max_size=12),
)
def test_any_value_gives_a_setup_or_a_clear_error(key, pieces):
    for value in "".join(pieces), f"['{''.join(pieces)}']":
        with suppress(InputError):
            setup = parse(f"{LEAST}{key} = {value}".encode(), "init")
            assert setup.alpha >= 0
            assert 1 <= setup.neini <= setup.nev


@seeded
@given(st.text("019:, end-", min_size=1, max_size=9))
def test_any_ranges_select_something_or_are_refused(ranges):
    with suppress(ValueError, InputError):
        reference = Reference.parse(f"a({ranges})")
        assert reference.path == Path("a")
        assert all(0 <= part.start < part.stop <= 10 for part in reference.selection((1, 10, 10)))
