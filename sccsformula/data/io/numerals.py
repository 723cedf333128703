"""Numbers written as text, with either decimal mark and with grouped thousands."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sccsformula.data.io.cells import matches, plain, present, text_series
from sccsformula.data.io.options import how_to_set
from sccsformula.data.io.source import Fault, TypedColumn
from sccsformula.messages import Aside, Message, Safe, phrase

_SIGN = "[-+\u2212]?"
_SPACES = " '\u2019\xa0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_TRUTH = "(?i:true|false)"
NOT_A_NUMBER = Message("not-a-number", "is not a number")


def _spelling(decimal: str) -> str:
    group = f"[{_OTHER[decimal]}{_SPACES}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return f"{_SIGN}(?:{digits}|(?i:inf|infinity))"


SPELLINGS = {mark: _spelling(mark) for mark in ".,"}
ANY_NUMBER = "|".join([*SPELLINGS.values(), _TRUTH])


def read_digits(text: pa.ChunkedArray) -> TypedColumn | None:
    """The quick way for the commonest column: nothing but digits."""
    if pc.all(pc.ascii_is_decimal(text), min_count=0).as_py():
        return _integers(text)
    return None


def decimal_marks(text: pa.ChunkedArray) -> set[str]:
    """The decimal marks under which every cell is a number."""
    filled = present(text)
    return {mark for mark, spelling in SPELLINGS.items() if (matches(text, spelling) == filled).all()}


def read_numbers(
    text: pa.ChunkedArray, given: str | None, settle: Callable[[str, bool], str | None]
) -> TypedColumn:
    """`given` is the user's decimal mark. Without it the column decides, and failing that the table."""
    marks = {mark for mark in ".," if pc.any(pc.match_substring(text, mark)).as_py()}
    mark = given or ("," if "," in marks else ".")
    fits = matches(text, SPELLINGS[mark])
    if marks and not given:
        other = matches(text, SPELLINGS[_OTHER[mark]])
        if (fits == other).all() and (fits == present(text)).all():
            # Beside 950, the cell 1.050 is more likely a thousand than one.
            if (settled := settle(mark, bool(matches(text, r"-?\d{3}").any()))) is None:
                return TypedColumn(text_series(text), fault=_ambiguous(text, mark))
            mark = settled
        elif other.sum() > fits.sum():
            mark, fits = _OTHER[mark], other
    if (stray := present(text) & ~fits).any():
        return _truth_values(text) or TypedColumn(text_series(text), fault=_stray(text, stray, mark))
    return _convert(text, mark)


def _ambiguous(text: pa.ChunkedArray, mark: str) -> Fault:
    return Fault(
        Message("ambiguous-decimal", "has a '{mark}' that could mark thousands or decimals", mark=Safe(mark)),
        np.flatnonzero(matches(text, f".*[{mark}].*")),
        phrase(
            "Say which is the decimal mark, point or comma: {option}.",
            option=Safe(how_to_set("decimal", "point")),
        ),
        ambiguous=True,
    )


def _stray(text: pa.ChunkedArray, stray: np.ndarray, mark: str) -> Fault:
    if matches(text.filter(stray), SPELLINGS[_OTHER[mark]]).all():
        what = Message("mixed-decimals", "does not keep to '{mark}' as its decimal mark", mark=Safe(mark))
        return Fault(what, np.flatnonzero(stray))
    return stray_cells(text, stray, NOT_A_NUMBER)


def stray_cells(text: pa.ChunkedArray, stray: np.ndarray, what: Message) -> Fault:
    rows = np.flatnonzero(stray)
    cells = pc.unique(text.take(rows[:1000])).to_pylist()
    if len(cells) > 1 or not re.fullmatch(r'#DIV/0!|[^\d,"\x00-\x1f]{1,12}', cells[0]):
        return Fault(what, rows)
    option = Aside(how_to_set("missing", "NA," + cells[0]), "the option missing")
    advice = phrase("If that marks a missing value, list every such mark: {option}.", option=option)
    return Fault(what, rows, advice)


def _truth_values(text: pa.ChunkedArray) -> TypedColumn | None:
    if (matches(text, _TRUTH) == present(text)).all():
        return TypedColumn(plain(pc.equal(pc.ascii_lower(text), "true")))
    return None


def _convert(text: pa.ChunkedArray, mark: str) -> TypedColumn:
    bare = text
    if matches(text, f".*[+\u2212{_OTHER[mark]}{_SPACES}].*").any():
        bare = pc.replace_substring_regex(bare, f"^[+]|[{_OTHER[mark]}{_SPACES}]", "")
        bare = pc.replace_substring(bare, "\u2212", "-")
    if mark == ",":
        bare = pc.replace_substring(bare, ",", ".")
    # A long id that ends in .0 has been through a float, so it stays one.
    if (matches(bare, r"-?(?:\d+|\d{1,15}\.0*)") == present(bare)).all():
        return _integers(pc.replace_substring_regex(bare, r"\.0*$", ""))
    numbers = plain(bare.cast(pa.float64()))
    return TypedColumn(text_series(bare), numbers) if _are_codes(bare, numbers) else TypedColumn(numbers)


def _are_codes(bare: pa.ChunkedArray, numbers: pd.Series) -> bool:
    """Whether, as labels, the cells say more than their values: 007, 12E3, or 1.1 beside 1.10."""
    if matches(bare, r"0\d.*|\d{16,}\.\d*[1-9]|\d+[eE]\d+|\d\.\d{1,5}E\+[1-9]\d").any():
        return True
    if not matches(bare, r".*\.\d*[1-9]0+").any():
        return False
    return pc.count_distinct(pc.replace_substring_regex(bare, r"\.0*$", "")).as_py() > numbers.nunique()


def with_last_zeros(text: pa.ChunkedArray, numbers: pd.Series) -> pd.Series | None:
    """The cells that gave these numbers, if some end in a zero after the point, as the code 250.00 does."""
    filled = numbers.notna().to_numpy()
    if not matches(text, r"\d+\.\d*0").any() or not matches(text, r"\d+(?:\.\d+)?")[filled].all():
        return None
    # Whole numbers that went through a float all end in .0, and a point may have grouped thousands.
    if matches(text, r"\d+\.0")[filled].all():
        return None
    written = pc.if_else(pa.array(filled), text, None)
    is_as_read = np.array_equal(
        written.cast(pa.float64()).to_numpy()[filled], numbers[filled].to_numpy(float)
    )
    return text_series(written) if is_as_read else None


def _integers(digits: pa.ChunkedArray) -> TypedColumn:
    padded = pc.any(pc.and_(pc.starts_with(digits, "0"), pc.not_equal(digits, "0"))).as_py()
    for exact in (pa.int64(), pa.uint64()):
        try:
            numbers = plain(digits.cast(exact))
        except pa.ArrowInvalid:
            continue
        return TypedColumn(text_series(digits), numbers) if padded else TypedColumn(numbers)
    return TypedColumn(text_series(digits), plain(digits.cast(pa.float64())))
