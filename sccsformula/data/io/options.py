"""The options that settle what a file leaves open."""

from __future__ import annotations

import codecs
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from sccsformula.errors import DataError, UsageError, near_miss
from sccsformula.messages import Message, Safe

DATE_FORMS = ("dmy", "mdy", "ymd", "excel", "excel1904", "none")
_MARKS = {"comma": ",", "point": ".", "dot": ".", "semicolon": ";", "pipe": "|", "space": " "}
_MARKS |= {"tab": "\t", "\\t": "\t"}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. None means: find out from the data, or stop if they do not say."""

    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    separator: str | None = None
    header: int | None = None
    # Any marks that are given become a tuple of text.
    missing: Any = None
    first_year: int | None = None
    # Whether to read and check everybody, although only the cases count. It changes no cell.
    check_all: bool | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for option in fields(self):
            if (value := getattr(self, option.name)) is not None:
                object.__setattr__(self, option.name, _checked(option.name, value))

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> ReadOptions:
        """Options from a user's keywords."""
        cls.check_names(options)
        return cls(**options)

    @classmethod
    def check_names(cls, options: Mapping[str, Any], without: str = "") -> None:
        known = [option.name for option in fields(cls) if option.name != without]
        for name in options:
            if name not in known:
                raise UsageError(
                    f"'{name}' is not an option for reading data.{near_miss(name, known)} "
                    f"The options are {', '.join(known)}.",
                    code="invalid-read-option",
                )


def how_to_set(option: str, value: str | int) -> str:
    """One option, as each of the three interfaces spells it."""
    if value is True:
        return (
            f"{option}=True in sf.fit, --{option.replace('_', '-')} on the command line, "
            f"or {option}=true after the file's name in a study"
        )
    literal = f'"{value}"' if isinstance(value, str) else str(value)
    word = str(value) if str(value).isalnum() else literal
    return (
        f"{option}={literal} in sf.read or sf.fit, --{option.replace('_', '-')} {word} on the command line, "
        f"or {option}={word} after the file's name in a study"
    )


def choose(names: Sequence[str], tables: Sequence[str], wanted: str | int | None, noun: str) -> str:
    """The sheet or object that was asked for among `names`, or else the only one that holds a table."""
    if wanted is None and len(tables) == 1:
        return tables[0]
    if wanted is None and not tables:
        raise DataError(Message("no-table", "It has no {noun} that holds a table.", noun=Safe(noun)))
    if wanted is None:
        listed = ", ".join(f"'{name}'" for name in tables)
        raise DataError(
            Message(
                "ambiguous-table",
                "It has several {noun}s ({tables}). Pick one: {option}.",
                noun=Safe(noun),
                tables=Safe(listed),
                option=Safe(how_to_set("sheet", tables[0])),
            )
        )
    found = [name for name in names if name == str(wanted)]
    found = found or [name for name in names if name.strip().casefold() == str(wanted).casefold()]
    found = found or [name for name in names if name.endswith(f"/{wanted}")]
    if len(found) == 1:
        return found[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    listed = ", ".join(f"{number} '{name}'" for number, name in enumerate(names, 1))
    raise DataError(
        Message(
            "no-table",
            "It has no {noun} {table!r}, only {tables}.",
            noun=Safe(noun),
            table=Safe(wanted),
            tables=Safe(listed),
        )
    )


def _checked(name: str, value: Any) -> Any:
    mark = _MARKS.get(value, value) if isinstance(value, str) else ""
    if name == "dates":
        return _require(name, value, mark.lower(), mark.lower() in DATE_FORMS, ", ".join(DATE_FORMS))
    if name == "decimal":
        return _require(name, value, mark, mark in (".", ","), '"point" or "comma"')
    if name == "separator":
        usable = len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0' and not mark.isalnum()
        return _require(name, value, mark, usable, "one character, or comma, semicolon, tab, pipe or space")
    if name == "encoding":
        return _require(name, value, value, _is_encoding(value), "a name such as utf-8 or cp1252")
    if name == "sheet":
        return _require(name, value, value, type(value) in (str, int), "a name, or a number from 1")
    if name == "check_all":
        return _require(name, value, value, isinstance(value, bool), "true or false")
    if name == "missing":
        return _missing_marks(value)
    number = int(str(value)) if str(value).isdecimal() and len(str(value)) < 10 else 0
    if name == "header":
        return _require(name, value, number, number >= 1, "a line number from 1")
    return _require(name, value, number, 1000 <= number <= 9900, "a year such as 1930")


def _missing_marks(value: Any) -> tuple[str, ...]:
    if isinstance(value, Mapping):
        return tuple(f"{column}={mark}" for column, marks in value.items() for mark in _missing_marks(marks))
    marks = value.split(",") if isinstance(value, str) else value
    return tuple(str(mark).strip() for mark in (marks if isinstance(marks, Iterable) else [marks]))


def _require(name: str, given: Any, value: Any, valid: bool, expected: str) -> Any:
    if not valid:
        raise UsageError(
            f"The option {name} cannot be {given!r}. It takes {expected}.", code="invalid-read-option"
        )
    return value


def _is_encoding(name: Any) -> bool:
    try:
        codecs.lookup(name)
        "a".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
