"""The text of `--keep-where`, parsed into a tree. Nothing in it is ever run as code.

    rule    = all {"or" all}
    all     = term {"and" term}
    term    = "not" term | "(" rule ")" | NAME ("is" | "has") ["not"] MEANING | operand relation
    operand = NAME | NAME "bit" N | NAME "bits" N-M | NAME "&" MASK | "(" NAME "&" MASK ")"
    relation = ("==" | "!=" | "<" | "<=" | ">" | ">=") value | ["not"] "in" value {"," value}

A value is a number or a meaning, and a list may stand in brackets.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NoReturn

from xdineof.errors import InputError
from xdineof.reading.values.rejections import KEEP_ALL

MAX_RULES, MAX_LENGTH, MAX_DEPTH = 32, 1000, 16
_BITS = 64
_TOKEN = re.compile(r"""'[^']+'|"[^"]+"|[=!<>]=|[^\s()\[\],=!<>&|'"]+|\S""")
_WORD = re.compile(r"""'.+'|".+"|[^()\[\],=!<>&|'"]+""", re.DOTALL)
_INTEGER = re.compile(r"[+-]?[0-9]{1,20}|0x[0-9a-f]{1,16}|0b[01]{1,64}")
_DECIMAL = re.compile(r"[+-]?([0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})(e[+-]?[0-9]{1,2})?")
_RESERVED = ("and", "or", "not", "in", "is", "has")
Value = int | float | str


@dataclass(frozen=True)
class Clause:
    """Compares a variable, or `(variable & mask) >> shift`, with numbers or with meanings."""

    name: str
    operator: str
    """in, <, <=, > or >=."""
    values: tuple[Value, ...]
    mask: int | None = None
    shift: int = 0


@dataclass(frozen=True)
class Junction:
    operator: Literal["and", "or", "not"]
    terms: tuple["Rule", ...]


Rule = Clause | Junction


def parse_rules(texts: Sequence[str]) -> list[Rule]:
    """All but the word that turns the default flags off."""
    if len(texts) > MAX_RULES:
        raise InputError(f"--keep-where is given {len(texts)} times; the limit is {MAX_RULES}")
    return [_Parser(text).whole() for text in texts if text != KEEP_ALL]


def named_in(texts: Sequence[str]) -> list[str]:
    """The variables that these rules need."""
    return list(dict.fromkeys(c.name for rule in parse_rules(texts) for c in clauses(rule)))


def clauses(rule: Rule) -> Iterator[Clause]:
    if isinstance(rule, Clause):
        yield rule
    else:
        for term in rule.terms:
            yield from clauses(term)


def negation(rule: Rule) -> Junction:
    return Junction("not", (rule,))


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"a rule of --keep-where has {len(text):,} characters; the limit is {MAX_LENGTH:,}"
            )
        self.text, self.tokens, self.at = text, _TOKEN.findall(text), 0

    def whole(self) -> Rule:
        rule = self._joined("or", 0)
        if self._ahead():
            self._refuse("and, or, or the end")
        return rule

    def _joined(self, operator: Literal["and", "or"], depth: int) -> Rule:
        terms: list[Rule] = []
        while not terms or self._take(operator):
            terms.append(self._joined("and", depth) if operator == "or" else self._term(depth))
        return terms[0] if len(terms) == 1 else Junction(operator, tuple(terms))

    def _term(self, depth: int) -> Rule:
        if depth > MAX_DEPTH:
            raise InputError(f"a rule of --keep-where is nested more than {MAX_DEPTH} deep")
        if self._take("not"):
            return negation(self._term(depth + 1))
        bracketed_mask = (self._ahead(), self._ahead(2), self._ahead(4)) == ("(", "&", ")")
        if self._take("(") and not bracketed_mask:
            rule = self._joined("or", depth + 1)
            self._expect(")")
            return rule
        operand = self._operand()
        if bracketed_mask:
            self._expect(")")
        return self._relation(operand)

    def _operand(self) -> Clause:
        operand = Clause(self._word("the name of a variable"), "in", ())
        if self._take("&"):
            mask = _number(self._ahead())
            if not isinstance(mask, int) or not 0 < mask < 2**_BITS:
                self._refuse("a mask such as 24 or 0b11000")
            self.at += 1
            return replace(operand, mask=mask)
        if self._take("bit", "bits"):
            span = re.fullmatch(r"([0-9]{1,2})(?:-([0-9]{1,2}))?", self._ahead())
            ends = sorted(map(int, filter(None, span.groups()))) if span else [_BITS]
            if ends[-1] >= _BITS:
                self._refuse(f"a bit from 0 to {_BITS - 1}, or a span such as 0-1")
            self.at += 1
            return replace(operand, mask=2 ** (ends[-1] + 1) - 2 ** ends[0], shift=ends[0])
        return operand

    def _relation(self, operand: Clause) -> Rule:
        if operator := self._take("<", "<=", ">", ">="):
            return replace(operand, operator=operator, values=(self._value(operand, True),))
        if operator := self._take("==", "=", "!=", "is", "has"):
            negated = operator == "!=" or (operator.isalpha() and bool(self._take("not")))
            values = [self._value(operand)]
        else:
            negated = bool(self._take("not"))
            if not self._take("in"):
                self._refuse("==, !=, <, <=, >, >=, in or is")
            closing = {"(": ")", "[": "]"}.get(self._take("(", "["))
            values = [self._value(operand)]
            while self._take(","):
                values.append(self._value(operand))
            if closing:
                self._expect(closing)
        clause = replace(operand, values=tuple(values))
        return negation(clause) if negated else clause

    def _value(self, operand: Clause, ordered: bool = False) -> Value:
        number = _number(self._ahead())
        if operand.mask is not None:
            # MODIS guides write bits as 01 and 10, and ten must not pass for two.
            ambiguous = re.fullmatch("0[0-9]+", self._ahead())
            placed = number << operand.shift if isinstance(number, int) else -1
            if ambiguous or placed < 0 or (placed & ~operand.mask and not ordered):
                self._refuse("a number that those bits can hold, such as 1 or 0b01")
        if number is None:
            return self._word("a number or a meaning")
        self.at += 1
        return number

    def _word(self, wanted: str) -> str:
        if not _WORD.fullmatch(self._ahead()) or self._ahead() in _RESERVED:
            self._refuse(wanted)
        word = self.tokens[self.at]
        self.at += 1
        return str(word[1:-1] if word[0] in "'\"" else word)

    def _ahead(self, steps: int = 0) -> str:
        return "".join(self.tokens[self.at + steps : self.at + steps + 1]).lower()

    def _take(self, *choices: str) -> str:
        token = self._ahead() if self._ahead() in choices else ""
        self.at += bool(token)
        return token

    def _expect(self, token: str) -> None:
        if not self._take(token):
            self._refuse(repr(token))

    def _refuse(self, wanted: str) -> NoReturn:
        found = f"has {self.tokens[self.at][:40]!r}" if self._ahead() else "ends"
        raise InputError(
            f"--keep-where {self.text[:200]!r} {found} where it needs {wanted}; write it as "
            "'qc <= 2', 'qc is good_data' or 'QA bits 0-1 == 0'"
        )


def _number(token: str) -> int | float | None:
    if _INTEGER.fullmatch(token):
        return int(token, 0 if token[:2] in ("0x", "0b") else 10)
    return float(token) if _DECIMAL.fullmatch(token) else None
