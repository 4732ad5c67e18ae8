"""The init file: lines of `key = value`, with comments after ! or #."""

import codecs
import difflib
import logging
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from xdineof.commands.fortran.reference import Reference
from xdineof.errors import InputError
from xdineof.settings import MAX_MODES

log = logging.getLogger(__name__)

MAX_BYTES = 2**20
MAX_NAMES = 100
_QUOTED = r"""'[^']*'|"[^"]*\""""
_BEFORE_COMMENT = re.compile(rf"""(?:{_QUOTED}|[^!#'"])*+""")
_SOLVER = "it tunes the Fortran program's eigensolver"


@dataclass(frozen=True)
class Setup:
    """The keys of an init file, under their own names."""

    data: tuple[Reference, ...]
    results: tuple[Reference, ...]
    mask: tuple[Reference, ...] = ()
    time: Reference | None = None
    clouds: Reference | None = None
    alpha: float = 0.0
    numit: int = 3
    neini: int = 1
    nev: int = 40
    nitemax: int = 300
    toliter: float = 1e-3
    rec: int = 0
    eof: int = 0
    norm: int = 0
    seed: int = 0
    output: Path = Path()
    eof_u: tuple[Reference, ...] = ()
    eof_v: Reference | None = None
    eof_sigma: Reference | None = None

    @property
    def filtered(self) -> bool:
        return self.alpha > 0 and self.numit > 0

    def inputs(self) -> list[Reference]:
        return [*self.data, *self.mask, *filter(None, (self.time, self.clouds))]

    def in_output(self, name: str, variable: str | None = None) -> Reference:
        path = self.output / name
        return Reference(f"{path}#{variable}" if variable else str(path), path, variable)


def _texts(value: str) -> list[str]:
    if value.startswith("[") and value.endswith("]"):
        value = value[1:-1].strip()
    if not re.fullmatch(rf"(?:(?:{_QUOTED})\s*+,?\s*+)*+", value):
        raise ValueError("write names in quotes on one line, as in 'a.nc#sst' or ['a', 'b']")
    texts = [text[1:-1] for text in re.findall(_QUOTED, value)]
    if len(texts) > MAX_NAMES:
        raise ValueError(f"give at most {MAX_NAMES} names")
    return texts


def _one(value: str) -> str:
    if len(texts := _texts(value)) != 1:
        raise ValueError("give exactly one name")
    return texts[0]


def _references(value: str) -> tuple[Reference, ...]:
    return tuple(map(Reference.parse, _texts(value)))


def _reference(value: str) -> Reference:
    return Reference.parse(_one(value))


def _folder(value: str) -> Path:
    text = _one(value).strip()
    if "://" in text or "\0" in text:
        raise ValueError("give a local folder")
    return Path(text)


def _integer(least: int, most: int) -> Callable[[str], int]:
    def read(value: str) -> int:
        if not re.fullmatch(r"[+-]?[0-9]{1,19}", value) or not least <= int(value) <= most:
            raise ValueError(f"give a whole number from {least} to {most}")
        return int(value)

    return read


def _real(value: str) -> float:
    if re.fullmatch(r"\+?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[edED][+-]?[0-9]++)?", value):
        number = float(value.lower().replace("d", "e"))
        if math.isfinite(number):
            return number
    raise ValueError("give a number that is not negative, such as 0.01 or 1.0e-3")


_KEYS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("data", "results", "mask", "EOF.U"), _references),
    **dict.fromkeys(("time", "clouds", "EOF.V", "EOF.Sigma"), _reference),
    **dict.fromkeys(("rec", "eof", "norm"), _integer(0, 1)),
    **dict.fromkeys(("alpha", "toliter"), _real),
    "numit": _integer(0, 1000),
    "neini": _integer(1, MAX_MODES),
    "nev": _integer(1, 100_000),
    "nitemax": _integer(1, 2**31 - 1),
    "seed": _integer(-(2**63), 2**63 - 1),
    "Output": _folder,
}
_IDLE = {
    "ncv": _SOLVER,
    "tol": _SOLVER,
    **dict.fromkeys(("cloud_size", "number_cv_points"), "choose validation points with clouds"),
}


def load(path: Path) -> Setup:
    try:
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); check the name") from None
    return parse(content, str(path))


def parse(content: bytes, name: str) -> Setup:
    """Read an init file, and warn of each line that has no effect."""
    if len(content) > MAX_BYTES:
        raise InputError(f"{name} is larger than 1 MiB; give the init file, not the data")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", "replace")
    else:
        # Comments may be in any encoding, and names must reach the file system as they are.
        text = content.decode("utf-8-sig", "surrogateescape")
    values: dict[str, Any] = {}
    notices = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        if not (line := line.strip()) or line[0] in "!#":
            continue
        key, equals, value = (part.strip() for part in line.partition("="))
        where = f"{name}, line {number}"
        if not equals or not re.fullmatch(r"[\w.]{1,100}", key):
            notices.append(f"{where} has no effect: it is not of the form key = value")
        elif key not in _KEYS:
            notices.append(f"{where}: {key} has no effect: {_IDLE.get(key) or _unknown(key)}")
        else:
            if key in values:
                notices.append(f"{where}: {key} is set again, so its earlier value has no effect")
            try:
                values[key] = _KEYS[key](_without_comment(value))
            except ValueError as error:
                raise InputError(f"{where}: {key}: {error}") from None
        if len(notices) > MAX_NAMES:
            raise InputError(f"{name} has over {MAX_NAMES} unknown lines; give a DINEOF init file")
    for notice in notices:
        log.warning("%s", notice)
    setup = _checked(values, name)
    for key, reason in _idle(setup).items():
        if key in values:
            log.warning("%s: %s has no effect: %s", name, key, reason)
    return setup


def _without_comment(value: str) -> str:
    match = _BEFORE_COMMENT.match(value)
    assert match is not None
    if value[match.end() :].startswith(("'", '"')):
        raise ValueError("a quote is not closed")
    return match[0].strip().rstrip(";").strip()


def _unknown(key: str) -> str:
    known = {name.lower(): name for name in (*_KEYS, *_IDLE)}
    close = difflib.get_close_matches(key.lower(), known, n=1)
    return f"it is unknown; did you mean {known[close[0]]}?" if close else "it is unknown"


def _checked(values: dict[str, Any], name: str) -> Setup:
    for key in ("data", "results"):
        if not values.get(key):
            raise InputError(f"{name} sets no {key}; add a line such as {key} = ['FILE#VARIABLE']")
    setup = Setup(**{key.lower().replace(".", "_"): value for key, value in values.items()})
    count = len(setup.data)
    for key in ("results", "mask", "EOF.U")[: 2 + setup.eof]:
        given = len(values.get(key, ()))
        if 0 < given < count or (given > count and key != "EOF.U"):
            raise InputError(f"{name} has {count} data and {given} {key}; give one for each")
    if setup.neini > setup.nev:
        raise InputError(f"{name}: neini is above nev; lower it to {setup.nev} or less")
    if not setup.toliter:
        raise InputError(f"{name}: toliter is zero; give a positive number such as 1.0e-3")
    if setup.eof and len(setup.eof_u) > count:
        log.warning("%s: EOF.U has more names than data, and the extra ones have no effect", name)
    names = ["U"] if count == 1 else [f"U{number + 1}" for number in range(count)]
    return replace(
        setup,
        eof_u=setup.eof_u[:count] or tuple(setup.in_output("eof.nc", each) for each in names),
        eof_v=setup.eof_v or setup.in_output("eof.nc", "V"),
        eof_sigma=setup.eof_sigma or setup.in_output("eof.nc", "Sigma"),
    )


def _idle(setup: Setup) -> dict[str, str]:
    """The keys that others switch off."""
    idle: dict[str, str] = {}
    if not setup.filtered:
        keys = ("time", "alpha" if setup.alpha else "numit")
        idle |= dict.fromkeys(keys, "the temporal filter is off")
    if not setup.eof:
        idle |= dict.fromkeys(("EOF.U", "EOF.V", "EOF.Sigma"), "eof is 0")
    if setup.clouds:
        idle["seed"] = "clouds gives the validation points"
    return idle
