import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xdineof.errors import InputError
from xdineof.reading.points import csv_points
from xdineof.reading.points.in_situ import GEOGRAPHIC, PointOptions, Wanted

APRIL_13 = 18365
PLAIN = "time,lat,lon,sst\n2020-04-13T18:00,35.25,-10.5,18.125\n"


def read(text, named=None, calendar="proleptic_gregorian", **options):
    data = text.encode() if isinstance(text, str) else text
    wanted = Wanted("sst", named, GEOGRAPHIC, calendar)
    return csv_points.read_csv(data, "points.csv", wanted, PointOptions(**options))


def rows(points):
    return np.column_stack([points.days, *points.positions, points.values]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        PLAIN.replace("\n", "\r"),
        "Buoy 7: time, lat, lon, SST\n\n" + PLAIN + ",,,\n",
        "sep=;\nDatum;Uhrzeit;Breite;Länge;Temperatur\n13.04.2020;18:00;35,25;-10,5;18,125",
        "Date\tLatitude (°N)\tLongitude (°W)\tSST\n4/13/2020 6:00 PM\t35.25\t10.5\t18.125".encode(
            "cp1252"
        ),
        'Date Time,LAT_DD,Long,Temp\n"Apr 13, 2020 18:00","35,25","\u221210,5","18,125"',
        "id,timestamp,lat,lon,salinity,water temp\n"
        "7,2020-04-13 20:00+02:00,35°15'N,10 30 W,38,18.125",
        "time,latitude,longitude,sst\nUTC,degrees_north,degrees_east,degree_C\n"
        "2020-04-13T18:00:00Z,35.25,-10.5,18.125",
        "# year month day hour lat lon value\n 2020  4 13 18   35.25 -10.5 18.125",
        "date,time,lat,lon,sst\n20200413,1800,35.25,-10.5,18.125",
        "date,time,lat,lon,sst\n13-Apr-20,18:00:00,35.25,-10.5,1.8125E+01",
        "time,lat,lon,sst\n,,,K\n2020-04-13 18:00,35.25,-10.5,\uff11\uff18\uff0e125",
        "date (dd/mm/yy),hour,lat,lon,sst\n13/04/20,18,35.25,-10.5,18.125",
        "yyyy,mm,dd,HH,MM,lat,lon,sst\n2020,4,13,18,0,35.25,-10.5,18.125",
        PLAIN.replace("sst\n", "sst\n,-,-,-\n"),
        "year,doy,lat,lon,sst\n2020,104.75,35.25,-10.5,18.125",
        "time (days since 2020-04-13),lat,lon,sst\n0.75,35.25,-10.5,18.125",
    ],
)
def test_forms_that_people_save(text):
    assert rows(read(text)) == [[APRIL_13 + 0.75, 35.25, -10.5, 18.125]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header row"),
        (b"PK\x03\x04 workbook", "save it as CSV"),
        ("time,lat,lon,sst\n", "no rows"),
        ("time,sst\n2020-04-13,18", "no column for latitude and longitude.*--position LAT LON"),
        ("time,lat,sst\n2020-04-13,35,18", "no column for longitude"),
        ("year,doy,lat,lon,sst\n2021,366,35,10,18", "line 2: '366' is no day of the year 2021"),
        (b"\x1f\x8b\x08 cut", "damaged gzip"),
        (
            PLAIN + "01/02/2020,35,10,18",
            "line 3: '01/02/2020' is an ambiguous date; give --date-order",
        ),
        (PLAIN + "13/04/20,35,10,18", "ambiguous date"),
        (PLAIN + "13/04/2020,35,10,18\n04/14/2020,35,10,18", "line 4.*in the order dmy"),
        (PLAIN + "2020-02-30,35,10,18", "line 3.*not a date"),
        (PLAIN + "43934,35,10,18", "not a date"),
        (PLAIN + "2020-04-13,35,2,10,5,18,1", "line 3: 7 cells under a header of 4"),
        (PLAIN + "2020-04-13,35,10", "3 cells"),
        (PLAIN + "2020-04-13,135,10,18", "not a latitude"),
        (PLAIN + "2020-04-13,35E,10,18", "not in degrees"),
        (PLAIN + "2020-04-13,35,10,<0.1", "line 3.*not a number"),
        (PLAIN + '2020-04-13,35,10,"18\n2020-04-14,35,10,19', "line 3.*quotation marks"),
        ("time;lat;lon;sst\n2020-04-13;35,5;10,5;1.234", "decimal or a thousands mark"),
        ("time,lat,lon,temp1,temp2\n2020-04-13,35,10,1,2", "adding #NAME"),
        ("time,lat,latitude,lon,sst\n2020-04-13,35,36,10,1", "keep one"),
    ],
)
def test_doubt_gets_a_message(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_date_order_comes_from_the_column_or_the_option():
    text = "date,lat,lon,sst\n01/04/2020,35,10,18\n"
    assert read(text + "13/04/2020,35,10,18").days.tolist() == [APRIL_13 - 11.5, APRIL_13 + 0.5]
    assert read(text, date_order="mdy").days.tolist() == [APRIL_13 - 99.5]
    assert read(text, date_order="dmy").slack.tolist() == [0.5]


def test_units_and_the_chosen_column():
    text = "time,lat,lon,SST (°C),bulk [K]\n2020-04-13,35,10,18,291\n2020-04-14,35,10,NA,292"
    assert read(text).units == "°C" and np.isnan(read(text).values[1])
    assert (read(text, "bulk").units, read(text, "bulk").values[0]) == ("K", 291)


def test_dates_are_read_in_the_results_calendar():
    text = "time,lat,lon,sst\n1970-02-30T00:00,35,10,18\n1970-03-31,35,10,18"
    assert read(text, calendar="360_day").days.tolist() == [59, np.inf]


def test_totals_and_spreadsheet_errors_are_gaps():
    assert np.isnan(read(PLAIN + "2020-04-14,35,10,#DIV/0!\n,1400,400,720").values[1:]).all()


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr(csv_points, "MAX_LINES", 1)
    with pytest.raises(InputError, match="over 1 lines"):
        read(PLAIN + "2020-04-14,35,10,18")


HEADERS = ["time,lat,lon,sst", "date;time;lat;lon;x", "year month day lat lon", "lat,lon,year,sst"]
PIECES = [*"\n\n,,,;; \t\"'-+./:#°ne\0²٣", "2020", "04", "13", "1e999", "apr", "pm", "9" * 400]
CELLS = st.lists(st.sampled_from(PIECES), max_size=6).map("".join) | st.sampled_from(
    ["2020-04-13", "1/2/2020", "35.5", "4", "12:00", "2020"]
)


@st.composite
def damaged(draw):
    header = draw(st.sampled_from(HEADERS))
    separator = next(mark for mark in ",; " if mark in header)
    row = st.lists(CELLS, min_size=(n := header.count(separator) + 1), max_size=n)
    return "\n".join([header, *map(separator.join, draw(st.lists(row, max_size=3)))])


@settings(derandomize=True, deadline=None, max_examples=600, database=None)
@given(
    st.binary() | st.text() | damaged(), st.sampled_from([None, "360_day", "proleptic_gregorian"])
)
def test_any_input_gives_points_or_a_message(text, calendar):
    try:
        points = read(text, calendar=calendar)
    except InputError as error:
        assert str(error).startswith("points.csv") and "; " in str(error)
    else:
        assert np.shape(rows(points))[1] == 4 and not (abs(points.positions[0]) > 90).any()


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 10**7), st.floats(-90, 90), st.floats(-180, 360), st.floats(-1e6, 1e6)
        ),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from([",.", ";,", ";.", "\t,", "|."]),
    st.sampled_from(["%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M", "%d %b %Y %I:%M %p", "%Y%m%d%H%M"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_dialect_gives_the_values_written(points, marks, form, encoding):
    lines = [["Time", "Lat (°)", "Lon (°)", "SST"]]
    for minutes, *numbers in points:
        date = np.datetime64(minutes, "m").item().strftime(form)
        lines.append([date, *(repr(number).replace(".", marks[1]) for number in numbers)])
    found = read("\r\n".join(map(marks[0].join, lines)).encode(encoding))
    np.testing.assert_allclose(rows(found), np.divide(points, [1440, 1, 1, 1]), rtol=1e-12)
