"""Which column or variable of a reference holds what, going by its name."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from xdineof.errors import InputError
from xdineof.reading.points.in_situ import Wanted

_DEGREES = r"(dec(imal)?|deg(rees?)?|dd|wgs84)*"
_ZONE = r"(utc|gmt|z|local|iso(8601)?)?"
_OF = r"(obs(ervation)?|sampl(e|ing)|event|measurement|iso)?"
_ROLES = {
    "latitude": rf"{_DEGREES}(lat(itude?)?|latitudine|breite(ngrad)?){_DEGREES}(n|north|s|south)?",
    "longitude": rf"{_DEGREES}(lon(g|gitude?)?|lng|longitudine|la?e?nge(ngrad)?){_DEGREES}"
    r"(e|east|w|west)?",
    "date": rf"{_ZONE}{_OF}(date(and)?(time)?|timestamp|datum|fecha|yyyymmdd\w*){_ZONE}",
    "time": rf"{_ZONE}{_OF}(time(ofday)?|(uhr)?zeit|heure|hora|hhmm(ss)?|utc){_ZONE}",
    "year": r"year|yr|yyyy|yy",
    "month": r"month|mon|mo",
    "day": r"day|dd|dy",
    "day_of_year": r"doy|dayofyear|y(ear)?day|sdy|jd",
    "hour": rf"(hour|hr|hh){_ZONE}",
    "minute": r"minute|min|mn",
    "second": r"second|sec|ss",
    "depth": r"(sampl(e|ing)|sensor|measurement)?(depth|pres(sure)?|z)(m|met(er|re)s|dbar)?",
    "label": r"|unnamed\d*|index|row|n[or]?|(.*_)?id|name|notes?|comments?|wmo|cast|stn|bottle"
    r"|(station|site|buoy|platform|cruise|sample|ship)(id|name|no|number|code)?"
    r"|.*(flags?|qc|quality|error|std|uncertainty|_sd|_se|_unc|bincount)",
}
_SAME_QUANTITY = (
    re.compile(r"sst|lst|temp|[wo]tmp|^wt$|^thetao$"),
    re.compile(r"chl"),
    re.compile(r"sss|psal|salinity|^sal$|^so$"),
)


class Heading(NamedTuple):
    text: str
    key: str
    """The name in lower case, without units, accents or punctuation."""
    units: str
    role: str | None

    @classmethod
    def of(cls, text: str) -> "Heading":
        text = " ".join(text[:200].split())
        name, units = text, ""
        if match := re.fullmatch(r"(.+?) ?[(\[]([^()\[\]]*)[)\]]", text) or re.fullmatch(
            r"(.+?)[ _,/]+((?:°|deg(?:rees?)?[ _]?)?[CKF]|celsius|kelvin)", text, re.IGNORECASE
        ):
            name, units = match[1], match[2].strip()
        return cls.in_units(name, units)._replace(text=text)

    @classmethod
    def in_units(cls, name: str, units: str) -> "Heading":
        """For a format that gives the units apart."""
        name = name[:200].strip()
        key = plain(name)
        spelt = (key, name.lower().replace(" ", "_"))
        roles = (r for r, form in _ROLES.items() if key.isascii() and _fits(form, spelt))
        return cls(name, key, units.strip(), next(roles, None))


def headings_of(cells: Sequence[str]) -> list[Heading]:
    """MM is the month or the minute. Its neighbours tell, since conventions differ on the case."""
    headings = [Heading.of(cell) for cell in cells]
    roles = [None, *(heading.role for heading in headings), None]
    for place, heading in enumerate(headings):
        beside = roles[place], roles[place + 2]
        if heading.key == "mm" and beside[0] != "hour" and {*beside} & {"year", "day"}:
            headings[place] = heading._replace(role="month")
        elif heading.key == "mm" and "hour" in beside:
            headings[place] = heading._replace(role="minute")
    return headings


def _fits(form: str, spellings: Sequence[str]) -> bool:
    return any(re.fullmatch(form, spelling) for spelling in spellings)


def plain(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name).casefold() if c.isalnum())


def choose(headings: Sequence[Heading], wanted: Wanted, source: object) -> int:
    """Among the columns or variables that could hold the values, the one meant."""
    asked = wanted.named or wanted.variable
    tests = [
        lambda h: h.text == asked,
        lambda h: plain(asked) in (h.key, plain(h.text)),
    ]
    if not wanted.named:
        forms = [form for form in _SAME_QUANTITY if form.search(plain(asked))]
        tests += [
            lambda h: not h.role and any(form.search(h.key) for form in forms),
            lambda h: not h.role,
        ]
    for test in tests:
        found = [index for index, heading in enumerate(headings) if test(heading)]
        if len(found) == 1:
            return found[0]
        if found:
            break
    listed = ", ".join(repr(h.text[:40]) for h in headings[:30] if h.text) or "nothing"
    fault = f"has no single {asked[:100]!r}" if wanted.named else f"does not say which is {asked}"
    raise InputError(f"{source} {fault} among {listed}; name one by adding #NAME to the file")
