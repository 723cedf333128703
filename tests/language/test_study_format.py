"""The canonical layout of study files."""

import pytest

from sccsformula.errors import FormulaError
from sccsformula.study.statements import format_study, parse_study

WINDOWS = [f"expo(drug{i}, 0:14, 15:28)" for i in range(4)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", ""),
        ("\ufeff\r\n\r\nseed   1\r\n\r\n\r\n\r\ndata 'f' with a = 1\r\n\r\n", 'seed 1\n\ndata "f" a=1\n'),
        ("model m=y~((a))+f( 0 : 1,k = 2)\n\n\t|c", "model m = y ~ a + f(0:1, k=2) | c\n"),
        ("#top  \nseed 1#why\n  # indented\n#end", "#top\nseed 1  #why\n    # indented\n#end\n"),
        ("data '#' # it's\ncheck `#`", 'data "#"  # it\'s\ncheck `#`\n'),
        (
            "model m = y ~ a + # one\n b\n# two\n + c | d # three",
            "model m = y ~ a  # one\n    + b\n    # two\n    + c\n    | d  # three\n",
        ),
        ("let c = [1, # one\n 2] # two", "let c = [1, 2]  # one\n    # two\n"),
        ("let w = stop + 1 : stop + 9", "let w = stop+1:stop+9\n"),
        ("let t = a+b:c", "let t = a + b:c\n"),
        ("let t = (a+b):c   + # both\n (d:e)", "let t = (a+b):c + (d:e)  # both\n"),
        (
            f"model m = y ~ {'+'.join(WINDOWS)} | case(id) + first() with vcov=robust",
            f"model m = y ~ {' + '.join(WINDOWS[:2])}\n    + {' + '.join(WINDOWS[2:])}\n"
            "    | case(id) + first()\n    with vcov=robust\n",
        ),
    ],
)
def test_layout(text, expected):
    assert format_study(text) == expected
    assert format_study(expected) == expected
    assert parse_study(expected) == parse_study(text)


def test_a_file_that_does_not_parse_is_not_formatted():
    with pytest.raises(FormulaError, match="s.sccs, line 2"):
        format_study("seed 1\nseed", file="s.sccs")
