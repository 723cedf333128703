"""Notes, warnings and errors as data: a code, fields and a fix, from which the sentence is made last.

A template is a literal, and everything that varies is a field:

    Message("end-before-start", "Column {column} is too early in {rows}{where}.",
            column=Safe(name), rows=Count(3, "row"), where=Aside(" (rows 4, 9, 11)"))

Under a minimum count, a field is withheld unless it is marked `Safe`.
"""

from __future__ import annotations

import math
import numbers
import string
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sccsformula.errors import Span
    from sccsformula.language.ir import Formula

SEVERITIES = ("note", "warning", "error")
# The code of plain text, as another package's term may give it. None of such text is known to be safe.
UNCODED = "text"
WITHHELD = "[withheld]"
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Safe:
    """A field that says nothing of any person: a piece of the formula, a name, an option or a limit."""

    value: Any


@dataclass(frozen=True)
class Count:
    """How many people, events or rows. `{n}` gives "3 rows", and `{n:has|have}` the word that agrees."""

    # None once it is withheld.
    value: float | None
    noun: str = ""
    plural: str | None = None


@dataclass(frozen=True)
class Aside:
    """Text that quotes rows, ids or cells. When it is withheld, `instead` takes its place."""

    text: str
    instead: str = ""


@dataclass(frozen=True)
class Levels:
    """Names or labels of coefficients, as a list. One is withheld unless the result itself shows it."""

    names: Sequence[str]

    def __str__(self) -> str:
        more = len(self.names) - _MOST_LEVELS
        return ", ".join(self.names[:_MOST_LEVELS]) + (f" and {more:,} more" if more > 0 else "")


@dataclass(frozen=True)
class _Hidden:
    """What is left of a withheld field."""

    text: str


CountRule = Callable[[Count], float | None]
_SAVED_AS: dict[str, Any] = {
    **dict.fromkeys(("code", "severity", "text", "shareable"), str),
    **dict.fromkeys(("line", "column"), int | None),
    "fix": str | None,
    "fields": dict,
}


class Message(str):
    """A note, a warning or an error. It is its own sentence, so it serves wherever a string does.

    Parameters
    ----------
    code : str
        The kind of message. Codes are stable, and the manual lists them.
    template : str
        The sentence, with `{name}` for each field, and `{fix}` for the fix.
    severity : str
        "note", "warning" or "error".
    span : optional
        The place in the formula or study file that it is about.
    fix : Formula, optional
        The formula, mended.
    **fields
        The counts, names and values that the sentence gives.

    Attributes
    ----------
    code, severity, span, fix, fields
        As given. `span` and `fix` are None where there is none.
    line, column : int or None
        Where `span` starts, counted from 1. A loaded message keeps these, and has no `span`.

    Examples
    --------
    >>> try:
    ...     sf.parse("event ~ exop(0:28) | case(id)")
    ... except sf.FormulaError as error:
    ...     [message] = error.messages
    >>> message.severity, message.column
    ('error', 9)
    """

    code: str
    severity: str
    span: Span | None
    line: int | None
    column: int | None
    _template: str
    _fields: dict[str, Any]

    def __new__(
        cls,
        code: str,
        template: str,
        /,
        *,
        severity: str = "note",
        span: Span | None = None,
        fix: Formula | Safe | None = None,
        **fields: Any,
    ) -> Message:
        if severity not in SEVERITIES:
            raise ValueError(f"severity must be one of {', '.join(SEVERITIES)}, not {severity!r}.")
        state = {"code": code, "severity": severity, "_template": template, **_place(span)}
        return _built(state | {"_fields": fields if fix is None else {**fields, "fix": fix}})

    def __reduce__(self) -> tuple[Any, ...]:
        return _built, (vars(self),)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A message cannot be changed.")

    @property
    def fix(self) -> Formula | None:
        """The formula, mended, if the message knows how."""
        return _value(self._fields.get("fix"))

    @property
    def fields(self) -> Mapping[str, Any]:
        """The counts, names and values of the sentence, by name. One that is withheld is None."""
        own = {name: field for name, field in self._fields.items() if name != "fix" and name[0] != "_"}
        return MappingProxyType({name: _value(field) for name, field in own.items()})

    def to_dict(self) -> dict[str, Any]:
        """The message as strict JSON data. `shareable` is its text with all that is not safe withheld."""
        content = {name: getattr(self, name) for name in ("code", "severity")}
        return content | {
            "text": str(self),
            "line": self.line,
            "column": self.column,
            "fix": None if self.fix is None else str(self.fix),
            "fields": {name: _plain(value) for name, value in self.fields.items()},
            "shareable": str(withheld(self)),
        }


def phrase(template: str, /, **fields: Any) -> Message:
    """Part of a sentence, to be a field of a message. Its own words are safe, and its fields as marked."""
    return Message("", template, **fields)


def joined(parts: Iterable[Any], separator: str = " ") -> Message:
    """One phrase of those parts that are not empty. Each is withheld as a field is."""
    fields = {f"_{k}": part for k, part in enumerate(parts) if _rendered(part, "", None)}
    return phrase(_escaped(separator).join(f"{{{name}}}" for name in fields), **fields)


def followed_by(message: Message, *more: Any, separator: str = " ") -> Message:
    """`message` with further sentences. It keeps its code, and takes their fix if it has none."""
    if not (tail := joined(more, separator)):
        return message
    name = f"_after{len(message._fields)}"
    fixes = [own._fields["fix"] for own in (message, *more) if isinstance(own, Message) and own.fix]
    fields = message._fields | {name: tail} | ({"fix": fixes[0]} if fixes else {})
    template = f"{message._template}{_escaped(separator) if message else ''}{{{name}}}"
    return _built(vars(message) | {"_template": template, "_fields": fields})


def following(message: Message) -> list[Message]:
    """The further sentences that `followed_by` gave it."""
    return [field for name, field in message._fields.items() if name.startswith("_after")]


def preceded_by(message: Message, lead: Any) -> Message:
    """`message` after a phrase that says whose it is. It keeps its code, its fields and its fix."""
    name = f"_before{len(message._fields)}"
    changes = {"_template": f"{{{name}}}{message._template}", "_fields": message._fields | {name: lead}}
    return _built(vars(message) | changes)


def restated(
    message: str,
    *,
    code: str | None = None,
    severity: str | None = None,
    span: Span | None = None,
    fix: Formula | Safe | None = None,
) -> Message:
    """`message` with what is given here in place of its own. Plain text becomes a message."""
    if not isinstance(message, Message):
        message = Message(code or UNCODED, "{_text}", _text=str(message))
    changes: dict[str, Any] = {"code": code or message.code, "severity": severity or message.severity}
    if span is not None:
        changes |= _place(span)
    if fix is not None:
        changes["_fields"] = message._fields | {"fix": fix}
    return _built(vars(message) | changes)


def as_messages(texts: Iterable[str], severity: str) -> tuple[Message, ...]:
    """Each of `texts` as a message of this severity."""
    return tuple(
        text
        if isinstance(text, Message) and text.code and text.severity == severity
        else restated(text, code=getattr(text, "code", "") or UNCODED, severity=severity)
        for text in texts
    )


def withheld(message: str, shown: CountRule = lambda _: None, levels: Container[str] = ()) -> Message:
    """`message` without the fields that are not safe.

    `shown` gives what to show for a count, or None. `levels` are the names of coefficients that may stay.
    """
    message = restated(message)
    fields = {name: _withheld(field, shown, levels) for name, field in message._fields.items()}
    return _built(vars(message) | {"_fields": fields})


def is_plain_text(message: Message) -> bool:
    """Whether it was given as a finished sentence, so that nothing in it is marked."""
    return type(message._fields.get("_text")) is str and message._template == "{_text}"


def marked_fields(message: Message) -> Iterator[Any]:
    """Each field with its mark, those of its phrases included."""
    for field in message._fields.values():
        yield from marked_fields(field) if isinstance(field, Message) else [field]


def with_fields(message: Message, change: Callable[[Any], Any]) -> Message:
    """`message` with what `change` gives for each of its `marked_fields`."""
    fields = {
        name: with_fields(field, change) if isinstance(field, Message) else change(field)
        for name, field in message._fields.items()
    }
    return _built(vars(message) | {"_fields": fields})


def message_from_dict(content: Mapping[str, Any], read_fix: Callable[[str], Formula]) -> Message:
    """The reverse of `Message.to_dict`. Of what it holds, only the `shareable` text counts as safe."""
    given: dict[str, Any] = {"fields": {}, "shareable": WITHHELD} | dict(content)
    for name, kind in _SAVED_AS.items():
        if not isinstance(given.get(name), kind):
            raise ValueError(f"a message has no valid `{name}`")
    if given["severity"] not in SEVERITIES:
        raise ValueError("a message has no valid `severity`")
    fields = dict(given["fields"])
    if not all(name.isidentifier() and name != "fix" and name[0] != "_" for name in fields):
        raise ValueError("a message has no valid `fields`")
    fields["_text"] = Aside(given["text"], given["shareable"])
    if given.get("fix"):
        fields["fix"] = read_fix(given["fix"])
    state = {name: given.get(name) for name in ("code", "severity", "line", "column")}
    return _built(state | {"span": None, "_template": "{_text}", "_fields": fields})


def counted(count: float, noun: str, plural: str | None = None) -> str:
    """'1 row' or '1,200 rows', for tables and headings. In a message, a count is a `Count`."""
    return f"{count:,.0f} {noun if count == 1 else plural or noun + 's'}"


def _built(state: dict[str, Any]) -> Message:
    pieces = []
    for literal, name, spec, conversion in string.Formatter().parse(state["_template"]):
        pieces.append(literal)
        if name is not None:
            pieces.append(_rendered(state["_fields"][name], spec or "", conversion))
    message = str.__new__(Message, "".join(pieces))
    vars(message).update(state)
    return message


def _place(span: Span | None) -> dict[str, Any]:
    return {"span": span, "line": span and span.line, "column": span and span.column}


def _escaped(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _rendered(field: Any, spec: str, conversion: str | None) -> str:
    if isinstance(field, Count):
        return _count_text(field, spec)
    if isinstance(field, _Hidden | Aside):
        return field.text
    value = field.value if isinstance(field, Safe) else field
    if conversion:
        return repr(value)
    return format(value, spec) if spec else str(value)


def _count_text(count: Count, spec: str) -> str:
    if spec:
        # A withheld count takes the plural, or its grammar would tell 1 from 2.
        singular, plural = spec.split("|")
        return singular if count.value == 1 else plural
    if count.value is None:
        return f"# {count.plural or count.noun + 's'}" if count.noun else "#"
    return counted(count.value, count.noun, count.plural) if count.noun else f"{count.value:,.0f}"


def _withheld(field: Any, shown: CountRule, levels: Container[str]) -> Any:
    if isinstance(field, Safe) and isinstance(field.value, Message) and not is_plain_text(field.value):
        # Its own marks know better.
        field = field.value
    if isinstance(field, Safe | _Hidden) or (isinstance(field, str) and not field):
        return field
    if isinstance(field, Message):
        return withheld(field, shown, levels)
    if isinstance(field, Levels):
        kept = [name for name in field.names if name in levels]
        # One mark stands for all the others, whose number may be that of some people.
        return Safe(field if len(kept) == len(field.names) else Levels([*kept, WITHHELD]))
    if isinstance(field, Count):
        return field if field.value is None else replace(field, value=shown(field))
    if isinstance(field, Aside):
        return _Hidden(field.instead)
    return _Hidden("#" if isinstance(field, numbers.Number) else WITHHELD)


def _value(field: Any) -> Any:
    if isinstance(field, Safe | Count):
        return _value(field.value)
    if isinstance(field, Aside):
        return field.text
    if isinstance(field, Levels):
        return tuple(field.names)
    return None if isinstance(field, _Hidden) else field


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        number = float(value)
        if not math.isfinite(number):
            return None if math.isnan(number) else str(number)
        return int(value) if number.is_integer() else number  # type: ignore[call-overload]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value)
