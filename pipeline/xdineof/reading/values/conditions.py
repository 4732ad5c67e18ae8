"""Rules as they apply to one file: their meanings looked up, and their truth in each cell."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from xdineof.conventions.attributes import numbers
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawVariable
from xdineof.reading.values.decoding import Decoder
from xdineof.reading.values.meanings import Meaning, meanings_of, plain_name, says_bad
from xdineof.reading.values.packing import Packing
from xdineof.reading.values.rules import Clause, Junction, Rule, clauses, negation

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_REMEDY = "correct --keep-where"


class Truth(NamedTuple):
    """Where a variable has no value, a rule on it neither holds nor fails."""

    holds: np.ndarray
    fails: np.ndarray


@dataclass(frozen=True)
class Condition:
    """A rule with numbers for its meanings, and the names that its variables have in the file."""

    rule: Rule
    zero_filled: frozenset[str]
    """Integer variables with a fill value of zero. To MODIS's QC that is also the best quality."""

    @classmethod
    def of(cls, rule: Rule, find: Callable[[str], RawVariable]) -> Self:
        used: dict[str, RawVariable] = {}

        def resolved(rule: Rule) -> Rule:
            if isinstance(rule, Junction):
                return replace(rule, terms=tuple(map(resolved, rule.terms)))
            variable = find(rule.name)
            used[variable.name] = variable
            return _in_numbers(replace(rule, name=variable.name), variable)

        rule = resolved(rule)
        return cls(rule, frozenset(name for name in used if _fill_is_zero(used[name])))

    @classmethod
    def of_bad_flags(cls, flag: RawVariable, bad: list[Meaning]) -> Self:
        """It holds where one of the `bad` meanings does."""
        return cls(_any_of(flag, bad), frozenset())

    @property
    def names(self) -> list[str]:
        return [clause.name for clause in clauses(self.rule)]

    def truth(self, raw: Mapping[str, np.ndarray], decoders: Mapping[str, Decoder]) -> Truth:
        """`raw` is left as it is."""

        def of(rule: Rule) -> Truth:
            if isinstance(rule, Clause):
                zero = rule.name in self.zero_filled
                compare = _by_value if rule.mask is None else _by_bits
                true, known = compare(rule, raw[rule.name], decoders[rule.name], zero)
                return Truth(true & known, ~true & known)
            if rule.operator == "not":
                return Truth(*reversed(of(rule.terms[0])))
            return reduce(_both if rule.operator == "and" else _either, map(of, rule.terms))

        return of(self.rule)


def bad_meanings(flag: RawVariable, measured: RawVariable) -> list[Meaning]:
    if _is_unpacked_already(flag):
        return []
    of_cloud = "cloud" in f"{measured.name.lower()} {measured.text('standard_name')}"
    return [meaning for meaning in meanings_of(flag) if says_bad(meaning.name, not of_cloud)]


def _both(first: Truth, second: Truth) -> Truth:
    return Truth(first.holds & second.holds, first.fails | second.fails)


def _either(first: Truth, second: Truth) -> Truth:
    return Truth(first.holds | second.holds, first.fails & second.fails)


def _all_bits(variable: RawVariable) -> int:
    stored = Packing.original(variable).stored
    return int(256 ** (8 if stored.kind == "f" else stored.itemsize) - 1)


def _is_unpacked_already(variable: RawVariable) -> bool:
    return Packing.original(variable).packed and not Packing.of(variable).packed


def _fill_is_zero(variable: RawVariable) -> bool:
    packing = Packing.original(variable)
    fills = [*numbers(variable.attrs, "_FillValue"), *numbers(variable.encoding, "_FillValue")]
    return packing.stored.kind in "iu" and not packing.packed and fills == [0]


def _any_of(variable: RawVariable, meanings: list[Meaning]) -> Rule:
    everything = _all_bits(variable)
    by_mask: dict[int, list[int]] = {}
    any_bit = 0
    for _, mask, value in meanings:
        mask = everything if mask is None else mask & everything
        if value is None:
            any_bit |= mask
        else:
            by_mask.setdefault(mask, []).append(value & everything)
    terms: list[Rule] = [Clause(variable.name, "in", tuple(v), mask) for mask, v in by_mask.items()]
    terms += [negation(Clause(variable.name, "in", (0,), any_bit))] if any_bit else []
    return Junction("or", tuple(terms)) if terms else Clause(variable.name, "in", (), everything)


def _in_numbers(clause: Clause, variable: RawVariable) -> Rule:
    name, words = variable.name, [value for value in clause.values if isinstance(value, str)]
    if (words or clause.mask) and _is_unpacked_already(variable):
        raise BadFile(f"has unpacked values in {name}, not bits or codes", _REMEDY)
    if clause.mask and clause.mask > _all_bits(variable):
        raise BadFile(f"has only {_all_bits(variable).bit_length()} bits in {name}", _REMEDY)
    if not words:
        return clause
    table = meanings_of(variable)
    known = list(dict.fromkeys(meaning.name for meaning in table))
    for word in words:
        if plain_name(word) not in known:
            choices = f"choose from: {', '.join(known[:40])}" if known else "give numbers or bits"
            raise BadFile(f"has no meaning {word[:60]!r} in {name}", f"in --keep-where, {choices}")
    meant = [meaning for meaning in table if meaning.name in map(plain_name, words)]
    if clause.operator != "in":
        if len(meant) > 1 or meant[0].mask is not None or meant[0].value is None:
            raise BadFile(f"has no single value for {words[0][:60]!r} in {name}", _REMEDY)
        return replace(clause, values=(meant[0].value,))
    figures = tuple(value for value in clause.values if not isinstance(value, str))
    rule = _any_of(variable, meant)
    return Junction("or", (rule, replace(clause, values=figures))) if figures else rule


def _by_value(
    clause: Clause, raw: np.ndarray, decoder: Decoder, zero_filled: bool
) -> tuple[np.ndarray, np.ndarray]:
    values = decoder(raw.copy())
    if zero_filled:
        values[(raw == 0) | np.isnan(raw)] = 0
    true = np.zeros(values.shape, bool)
    exact = decoder.packing.stored.kind != "f" and not decoder.packing.packed
    for number in map(np.float64, clause.values):
        # Thirty times a float32 0.01 has to count as 0.3.
        rounding = 0 if exact else 2.5e-7 * (abs(number) + abs(decoder.packing.offset or 0))
        # Whole numbers are exact in any type, and codes may differ in their last digit.
        equal = (values == number) | ((abs(values - number) <= rounding) & (values % 1 != 0))
        if clause.operator == "in":
            true |= equal
        else:
            true = np.where(equal, "=" in clause.operator, _ORDERS[clause.operator](values, number))
    return true, np.isfinite(values)


def _by_bits(
    clause: Clause, raw: np.ndarray, decoder: Decoder, zero_filled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A valid range is not applied: on bits it is seldom right, and means nothing."""
    raw = raw.astype(decoder.packing.stored, copy=False)
    known = np.ones(raw.shape, bool)
    for code in filter(None, decoder.stored_gaps):
        known &= raw != code
    if raw.dtype.kind == "f":
        whole = abs(raw) < 2.0**63
        known &= whole | zero_filled
        raw = np.where(whole, raw, 0).astype(np.int64)
    unsigned = raw.view(f"u{raw.itemsize}")
    bits = (unsigned & ((clause.mask or 0) % 256**raw.itemsize)) >> clause.shift
    if clause.operator != "in":
        return _ORDERS[clause.operator](bits, clause.values[0]), known
    return reduce(operator.or_, (bits == v for v in clause.values), np.zeros_like(known)), known
