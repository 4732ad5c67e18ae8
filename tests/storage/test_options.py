import pytest

from xdineof.errors import InputError
from xdineof.storage.locations import Location, redact

OPTIONS = {
    "key": "flat",
    "s3": {"profile": "ocean"},
    "s3://noaa": {"anon": True},
    "s3://noaa/restricted/": {"token": "temporary"},
    "https://example.org/data": {"headers": {"Authorization": "Bearer dummy"}},
}


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("s3://noaa", {"anon": True}),
        ("s3a://noaa/sst/*.nc", {"anon": True}),
        ("s3://noaa/restricted/a.nc", {"token": "temporary"}),
        ("s3://noaa/restricted-too/a.nc", {"anon": True}),
        ("s3://noaa-2/a.nc", {"key": "flat", "profile": "ocean"}),
        ("https://example.org/data/a.nc?day=1", {"headers": {"Authorization": "Bearer dummy"}}),
        ("http://example.org/data/a.nc", {}),
        ("https://example.org.test/data/a.nc", {}),
        ("zip://a.nc::s3://noaa/a.zip", {"zip": {}, "s3": {"anon": True}}),
        ("simplecache::s3://noaa/a.nc", {"simplecache": {}, "s3": {"anon": True}}),
    ],
)
def test_the_longest_prefix_of_whole_names_decides_alone(url, expected):
    assert Location.parse(url, OPTIONS).options == expected


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"s4://noaa": {}}, "not the start of a URL"),
        ({"s3://noaa/*": {}}, "without wildcards"),
        ({"s3://noaa": True}, "needs a table of options"),
    ],
)
def test_a_faulty_prefix_is_named(options, match):
    with pytest.raises(InputError, match=match):
        Location.parse("s3://sea/a.nc", options)


def test_secrets_under_a_prefix_or_in_a_connection_string_are_redacted():
    azure = {"connection_string": "AccountName=ocean;AccountKey=dummy+key==;"}
    Location.parse(
        "s3://a/b", {"s3://turkey": {"secret": "hidden", "region": "north"}, "az": azure}
    )
    assert redact("hidden north dummy+key==") == "*** north ***"


def test_a_container_before_its_account_is_no_user():
    url = "abfs://sea@ocean.dfs.core.windows.net/sst.zarr"
    assert redact(f"cannot write {url}") == f"cannot write {url}"
    assert redact("abfs://user:secret@ocean/sst.zarr") == "abfs://ocean/sst.zarr"
