"""Simulated files in the layouts of SeaBASS and NDBC."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xdineof.errors import InputError
from xdineof.reading.points import csv_points, table
from xdineof.reading.points.in_situ import GEOGRAPHIC, PointOptions, Wanted

EVENING = 18365.75  # 2020-04-13 18:00
ROW = [EVENING, 35.25, -10.5, 18.125]
STATION = {
    **dict.fromkeys(("north_latitude", "south_latitude"), "35.25[DEG]"),
    **dict.fromkeys(("east_longitude", "west_longitude"), "-10.5[DEG]"),
    **dict.fromkeys(("start_date", "end_date"), "20200413"),
    "start_time": "17:45:00[GMT]",
    "end_time": "18:15:00[GMT]",
}
RECENT = (
    "#YY  MM DD hh mm WDIR WSPD   PRES  ATMP  WTMP  TIDE\n"
    "#yr  mo dy hr mn degT m/s     hPa  degC  degC    ft\n"
)
BUOY = {"position": (35.25, -10.5)}


def read(text, named=None, variable="sst", **options):
    data = text.encode() if isinstance(text, str) else text
    wanted = Wanted(variable, named, GEOGRAPHIC, "proleptic_gregorian")
    return csv_points.read_csv(data, "points", wanted, PointOptions(**options))


def rows(points):
    return np.column_stack([points.days, *points.positions, points.values])


def seabass(fields, body, **header):
    header = {"missing": "-9999", "delimiter": "comma", "fields": fields} | header
    lines = "".join(f"/{key}={value}\n" for key, value in header.items())
    return f"/begin_header\n! simulated: time, lat, lon\n{lines}/end_header\n{body}\n"


PLAIN = seabass("date,time,lat,lon,At,Wt", "20200413,18:00:00,35.25,-10.5,21,18.125")


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").upper().encode("utf-16"),
        PLAIN.replace("/end_header", "/end_header@") + "! the last cast\n",
        "".join(f"{line},,\n" for line in PLAIN.splitlines()),
        seabass(
            "lat,lon,date,time,SST", " 35.25  -10.5 20200413\t18:00:00 18.125", delimiter="space"
        ),
        seabass("date,time,Wt", "20200413\t18:00:00\t18.125", delimiter="tab", **STATION),
        seabass(
            "year,month,day,sdy,hour,minute,second,Wt", "2020,4,13,104,18,0,0,18.125", **STATION
        ),
        seabass("year,sdy,time,Wt,Wt_sd", "2020,104,18:00:00,18.125,0.1", **STATION),
        seabass("time,Wt", "18:00:00,18.125", **STATION),
        seabass("depth,Wt,sal", "1,18.125,38", **STATION),
        seabass("Wt", "18.125", **STATION),
        seabass("lat,lon,Wt", "35.25,-10.5,18.125", **STATION | {"north_latitude": "50[DEG]"}),
        "#/begin_header\n#/missing=-999\n#/delimiter=comma\nid,latitude,longitude,date_time,wt\n"
        "#/end_header\n7,35.25,-10.5,2020-04-13 18:00:00,18.125",
    ],
)
def test_seabass_layouts(text):
    assert rows(read(text)).tolist() == [ROW]


def test_seabass_codes_units_and_depths():
    codes = {"below_detection_limit": "-8888", "above_detection_limit": "-7777"}
    body = "3,1,0.5\n3,-9999,0.6\n3,2,-9999.00\n3,3,-8888\n3,4,-7777"
    text = seabass("pressure,depth,Tot_Chl_c", body, units="dbar,m,mg/m^3", **codes, **STATION)
    points = read(text, variable="chlor_a")
    np.testing.assert_array_equal(points.values, [0.5, 0.6, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(points.depths[:2], [1, np.nan])
    assert points.units == "mg/m^3"
    for stated, depths in (("2.5", [2.5]), ("NA", None), ("-9999", None)):
        found = read(seabass("Wt", "18", measurement_depth=stated, **STATION)).depths
        assert depths == (None if found is None else found.tolist())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (seabass("Wt", "18", **STATION | {"north_latitude": "36[DEG]"}), "--position LAT LON"),
        (seabass("Wt", "1", **STATION | {"west_longitude": -180, "east_longitude": 180}), "--posi"),
        (seabass("time,Wt", "01:00:00,18", **STATION | {"end_date": "20200414"}), "no date"),
        (PLAIN.replace("/end_header\n", ""), "add the line /end_header"),
        (PLAIN.replace("/fields", "!fields"), "/fields="),
        (PLAIN.replace("comma", "dash"), "use comma, space or tab"),
        (PLAIN + "20200413,18:00:00,35.25,-10.5,18", "line 8: 5 cells under a header of 6"),
        (PLAIN + PLAIN, "second header"),
    ],
)
def test_seabass_doubt_gets_a_message(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_position_overrides_a_header_but_no_column():
    assert rows(read(seabass("Wt", "18", **STATION), position=(1, 2)))[0, 1:3].tolist() == [1, 2]
    points = read(PLAIN, position=(1, 2))
    assert rows(points).tolist() == [ROW] and "position" not in points.used


@pytest.mark.parametrize(
    "text",
    [
        RECENT + "2020 04 13 18 00 999 99.0 1013.0 21.0 18.125 99.00",
        RECENT + RECENT + "2020 04 13 18 00  MM   MM     MM   MM 18.125    MM",
        gzip.compress(f"{RECENT}2020 04 13 18 00 120 5.0 1013.0 21.0 18.125 MM\n".encode()),
        RECENT.lower().replace("degc", "degC") + "2020 04 13 18 00 1 2 1013.0 21.0 18.125 MM",
        "WTMP mm hh DD MM YYYY\n18.125 00 18 13 04 2020".replace(" ", "\u00a0"),
        "YYYY MM DD hh mm  WD  BAR ATMP WTMP\n2020 04 13 18 00 120 1013.0 21.0 18.125",
        "YYYY MM DD hh WD   BAR ATMP WTMP TIDE\n2020 04 13 18 120 1013.0 21.0 18.125",
        "YY MM DD hh WD BAR ATMP WTMP\n20 04 13 18 120 1013.0 21.0 18.125",
        "#YY MM DD hh mm DEPTH OTMP SAL\n#yr mo dy hr mn m degC psu\n2020 04 13 18 00 1 18.125 MM",
        "#YY,MM,DD,hh,mm,ATMP,WTMP\n#yr,mo,dy,hr,mn,degC,degC\n2020,4,13,18,0,21,18.125",
    ],
)
def test_ndbc_layouts(text):
    points = read(text, **BUOY)
    assert rows(points).tolist() == [ROW] and points.units == "degC"
    assert (points.depths is not None) == (isinstance(text, str) and "DEPTH" in text)
    with pytest.raises(InputError, match="--position LAT LON"):
        read(text)


def test_ndbc_files_with_positions():
    drifter = "#YY MM DD hhmm LAT LON WTMP\n#yr mo dy hrmn deg deg degC\n"
    drifter += "2020 04 13 1800 35.25 -10.5 18.125"
    latest = "#STN LAT LON YYYY MM DD hh mm WTMP\n#text deg deg yr mo day hr mn degC\n"
    latest += "X1 35.25 -10.5 2020 04 13 18 00 18.125"
    assert rows(read(drifter)).tolist() == rows(read(latest)).tolist() == [ROW]


def test_nines_are_gaps_only_where_they_cannot_be_measured():
    text = RECENT + "1998 04 13 18 00 99 99.0 999.0 21 999.0 MM\n"
    text += "1998 04 13 19 00 999 9.9 9999.0 21 9.9 MM"
    expected = {"WDIR": [99, np.nan], "WSPD": [np.nan, 9.9], "PRES": [999, np.nan]}
    for name, values in (expected | {"WTMP": [np.nan, 9.9]}).items():
        np.testing.assert_array_equal(read(text, name, **BUOY).values, values)
    old = read("YY MM DD hh WTMP\n98 04 13 19 9.9", **BUOY)
    assert old.days[0] == read(text, **BUOY).days[1]


def test_a_gzip_file_is_held_to_the_limit_once_unpacked(monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 10**6)
    with pytest.raises(InputError, match="over 1 MB"):
        read(gzip.compress(b"0" * 2 * 10**6))


SAMPLES = [
    PLAIN,
    seabass("year,sdy,depth,Wt", "2020,104,1,18", **STATION),
    seabass("Wt", "18", measurement_depth=1, **STATION),
    RECENT + "2020 04 13 18 00 999 99.0 1013.0 21.0 18.125 99.00",
]
EDITS = st.tuples(
    st.integers(0, 400), st.integers(0, 9), st.sampled_from(["", *'\n,/=# 9-e²"', "nan", "1e999"])
)


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(st.sampled_from(SAMPLES), st.lists(EDITS, max_size=3), st.sampled_from([{}, BUOY]))
def test_any_damage_gives_points_or_a_message(text, edits, options):
    for place, length, new in edits:
        place %= len(text)
        text = text[:place] + new + text[place + length :]
    try:
        points = read(text, **options)
    except InputError as error:
        assert str(error).startswith("points") and "; " in str(error)
    else:
        assert rows(points).shape[1] == 4 and not (abs(points.positions[0]) > 90).any()
