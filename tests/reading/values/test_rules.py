"""The language of --keep-where."""

import operator

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from reading.samples import in_memory, whole
from xdineof import InputError
from xdineof.reading.values.rules import named_in, parse_rules

ORDERS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
LEVELS, BITS = ["best", "fair", "low", "none"], ["cloud", "snow", "water"]


def random_rule(rng, depth=0):
    """A text, how tightly it binds, and its truth for one cell: True, False or None."""
    kind = rng.integers(6 if depth > 3 else 10)
    sign = rng.choice(list(ORDERS))
    spaced = rng.choice([sign, f" {sign} "])

    def leaf(text, name, test):
        return text, 3, lambda cell: None if cell[name] is None else bool(test(cell[name]))

    if kind == 0:
        n = rng.integers(-1, 5)
        return leaf(f"level{spaced}{n}", "level", lambda x: ORDERS[sign](x, n))
    if kind == 1:
        first, width = int(rng.integers(13)), int(rng.integers(1, 4))
        n = int(rng.integers(2**width))
        text = f"250m_QA bits {first}-{first + width - 1}{spaced}{rng.choice([str, bin, hex])(n)}"
        return leaf(text, "250m_QA", lambda x: ORDERS[sign](x // 2**first % 2**width, n))
    if kind == 2:
        mask = int(rng.integers(1, 2**16))
        text = rng.choice([f"250m_QA & {mask} == 0", f"('250m_QA'&{mask:#x}) = 0"])
        return leaf(text, "250m_QA", lambda x: x & mask == 0)
    if kind == 3:
        chosen, negated = rng.choice(4, rng.integers(1, 4)), rng.random() < 0.5
        listed = ", ".join(rng.choice([str(n), LEVELS[n]]) for n in chosen)
        text = f"level {'not ' * negated}in {rng.choice(['{}', '({})', '[{}]']).format(listed)}"
        return leaf(text, "level", lambda x: (x in chosen) != negated)
    if kind == 4:
        bit, negated = int(rng.integers(3)), rng.random() < 0.5
        text = f"250m_QA is {'not ' * negated}{BITS[bit].upper()}"
        return leaf(text, "250m_QA", lambda x: bool(x >> 7 * bit + 1 & 1) != negated)
    if kind == 5:
        n = rng.integers(4)
        return leaf(f"level{spaced}{LEVELS[n]}", "level", lambda x: ORDERS[sign](x, n))

    word, binding = {6: ("not", 3), 7: ("or", 1)}.get(kind, ("and", 2))
    terms = [random_rule(rng, depth + 1) for _ in range(1 if word == "not" else 2)]
    texts = [f"({text})" if b < binding or rng.random() < 0.2 else text for text, b, _ in terms]

    def truth(cell):
        found = [test(cell) for *_, test in terms]
        if word == "not":
            return None if found == [None] else not found[0]
        decisive = word == "or"
        return decisive if decisive in found else None if None in found else not decisive

    return f"not {texts[0]}" if word == "not" else f" {word} ".join(texts), binding, truth


def test_random_rules_keep_what_a_cell_by_cell_reading_keeps():
    rng, dims, shape = np.random.default_rng(0), ("time", "y", "x"), (2, 5, 8)
    level, qa = rng.integers(-1, 4, shape).astype("i1"), rng.integers(-(2**15), 2**15, shape, "i2")
    qa[0, 0] = -1
    values = {"flag_values": np.arange(4), "flag_meanings": " ".join(LEVELS), "_FillValue": -1}
    masks = {"flag_masks": np.int16([2, 256, -(2**15)]), "flag_meanings": " ".join(BITS)}
    stored = xr.Dataset(
        {
            "v": (dims, np.ones(shape)),
            "level": (dims, level, values),
            "250m_QA": (dims, qa, masks | {"_FillValue": -1}),
        }
    )
    forms = stored, xr.decode_cf(stored).load()
    cells = [
        {"level": None if a == -1 else a, "250m_QA": None if b == -1 else b % 2**16}
        for a, b in zip(level.ravel().tolist(), qa.ravel().tolist(), strict=True)
    ]
    for index in range(200):
        text, _, truth = random_rule(rng)
        kept = np.isfinite(whole(in_memory(forms[index % 2], var="v", keep_where=text)))
        assert_array_equal(kept.ravel(), [truth(cell) is True for cell in cells], text)


WORDS = "qa a/b 1 -2.5 0x1f 1e99 0-1 70 bit bits & == < != ( ) [ ] , in is not and or ' \" ; . ²"


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=9).map(" ".join) | st.text(max_size=20))
def test_any_text_is_a_rule_or_a_clear_error(text):
    try:
        assert len(parse_rules([text])) == (text != "all")
    except InputError as error:
        assert "--keep-where" in str(error)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("", "ends where it needs the name of a variable"),
        ("qa", "ends where it needs ==,"),
        ("__import__('os').getcwd() == 0", r"has '\(' where it needs ==,"),
        ("qa == 1; qb == 2", "has 'qb' where it needs and, or, or the end"),
        ("(qa == 1", r"needs '\)'"),
        ("qa bit 64 == 0", "a bit from 0 to 63"),
        ("qa bits 0-1 == 10", "a number that those bits can hold"),
        ("qa bits 0-3 == 0010", "a number that those bits can hold"),
        ("qa & 8 == 1", "a number that those bits can hold"),
        ("not " * 17 + "qa == 1", "nested more than 16 deep"),
        ("(" * 900, "nested more than 16 deep"),
        ("qa in " + "1, " * 400 + "1", "the limit is 1,000"),
    ],
)
def test_faulty_rules_are_refused(text, fault):
    with pytest.raises(InputError, match=fault):
        parse_rules([text])


def test_names_and_the_number_of_rules():
    rules = ["all", "Grid/qa bit 1 == 0 or '1 km QA' < 2", "Grid/qa != 7"]
    assert named_in(rules) == ["Grid/qa", "1 km QA"]
    with pytest.raises(InputError, match="the limit is 32"):
        parse_rules(["qa == 1"] * 33)
