"""`--date-pattern`: where a name holds its date, in strftime codes."""

import re
from dataclasses import dataclass
from functools import lru_cache

from xdineof.conventions.calendars import DAY, GREGORIAN, MONTH_NAMES, Date, midnight
from xdineof.errors import InputError

MAX_LENGTH = 200
_MONTH_NAME = (
    "(?i:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_CODES = {
    "Y": "(?:1[5-9]|2[0-2])[0-9][0-9]",
    "y": "[0-9][0-9]",
    "m": "0[1-9]|1[0-2]",
    "b": _MONTH_NAME,
    "B": _MONTH_NAME,
    "d": "0[1-9]|[12][0-9]|3[01]",
    "j": "[0-3][0-9][0-9]",
    "H": "[01][0-9]|2[0-3]",
    "M": "[0-5][0-9]",
    "S": "[0-5][0-9]",
}
_SAME_PART = {"y": "Y", "b": "m", "B": "m"}
_PIVOT = 69
"""Two-digit years from this one on are of the 1900s, as in strptime."""


@dataclass(frozen=True)
class DatePattern:
    forms: tuple[re.Pattern[str], ...]
    """From the strictest on the digits around the date to the most lenient."""
    codes: tuple[str, ...]
    in_folders: bool

    def find(self, path: str) -> int | None:
        """The time at the first place that fits, or the middle of the period there."""
        path = path.rstrip("/")
        text = path if self.in_folders else path.rpartition("/")[2]
        match = next(filter(None, (form.search(text) for form in self.forms)), None)
        if not match:
            return None
        dates: list[dict[str, int]] = [{}]
        for code, written in zip(self.codes, match.groups(), strict=True):
            part = _SAME_PART.get(code, code)
            if part in dates[-1]:  # The end of a period, which takes what it omits from the start.
                dates.append({})
            dates[-1][part] = _number(code, written)
        if set(dates[0]) < set(dates[-1]):  # A folder for the year, say, and then the whole date.
            dates = dates[1:]
        try:
            return (_stamp(dates[0]) + _stamp(dates[0] | dates[-1])) // 2
        except ValueError:
            return None


@lru_cache(maxsize=64)
def date_pattern(text: str) -> DatePattern:
    def refusal(fault: str) -> InputError:
        return InputError(
            f"--date-pattern {text[:MAX_LENGTH]!r} {fault}; write it as _%Y%m%d_ or A%Y%j, with "
            "%Y %y %m %b %d %j %H %M %S, ? for a character and * for several"
        )

    if len(text) > MAX_LENGTH:
        raise refusal(f"is longer than {MAX_LENGTH} characters")
    codes, pieces = [], [""]
    for token in re.findall(r"%.?|.", text, re.DOTALL):
        if token == "*":
            pieces.append("")
        elif token[0] != "%" or token == "%%":
            pieces[-1] += "[^/]" if token == "?" else re.escape(token[0])
        elif token[1:] in _CODES:
            codes.append(token[1:])
            pieces[-1] += f"({_CODES[token[1:]]})"
        else:
            raise refusal(f"has the unknown code {token}")
    parts = {_SAME_PART.get(code, code) for code in codes}
    if "Y" not in parts:
        raise refusal("has no year")
    for finer, coarser in (("d", "m"), ("H", "dj"), ("M", "H"), ("S", "M")):
        if finer in parts and not parts & set(coarser):
            raise refusal(f"has %{finer} without %{coarser[0]}")
    # Atomic groups keep the search linear in the number of stars.
    first, *later = filter(None, pieces)
    before, after = (
        guard if edge else ""
        for guard, edge in (("(?<![0-9])", first[0] == "("), ("(?![0-9])", text[-2:-1] == "%"))
    )
    body = first + "".join(f"(?>[^/]*?{piece})" for piece in later)
    forms = dict.fromkeys((before + body + after, before + body, body))
    return DatePattern(tuple(map(re.compile, forms)), tuple(codes), "/" in text)


def ordinal_day(year: int, day: int) -> int:
    stamp = Date(year).start(GREGORIAN) + (day - 1) * DAY
    if day < 1 or stamp > Date(year).end(GREGORIAN):
        raise ValueError("no such day of the year")
    return stamp


def clock_time(*parts: str | int | None) -> int:
    hour, minute, second = (int(part or 0) for part in parts)
    return ((hour * 60 + minute) * 60 + second) * 1000


def _number(code: str, written: str) -> int:
    if code in "bB":
        return MONTH_NAMES.index(written[:3].lower()) + 1
    return int(written) + (code == "y") * (1900 if int(written) >= _PIVOT else 2000)


def _stamp(parts: dict[str, int]) -> int:
    if "j" in parts:
        day = ordinal_day(parts["Y"], parts["j"])
    else:
        day = midnight(parts["Y"], parts.get("m", 1), parts.get("d", 1), GREGORIAN)
    return day + clock_time(*map(parts.get, "HMS"))
