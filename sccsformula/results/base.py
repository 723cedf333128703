"""The base of every result, and what every kind of fit has besides."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd

from sccsformula.data.attrition import Exclusion
from sccsformula.errors import UsageError, near_miss
from sccsformula.files import write_new
from sccsformula.messages import Aside, Message, Safe, as_messages
from sccsformula.results import stored
from sccsformula.results.text import Summary
from sccsformula.tables.delimited import csv_bytes, flat
from sccsformula.tables.formats import WRITERS
from sccsformula.tables.model import PaperTable

Source = TypeVar("Source")


def known_name(name: object, names: Sequence[str]) -> str:
    """`name`, if it is a coefficient's, and otherwise an error with the near miss."""
    if name not in names:
        hint = near_miss(str(name), names, "{!r}") or f" There are {', '.join(names[:20])}."
        raise UsageError(
            Message(
                "no-coefficient",
                "There is no coefficient {name!r}.{_hint}",
                name=Safe(str(name)),
                _hint=Aside(hint),
            )
        )
    return str(name)


def recorded(name: str) -> Any:
    """A read-only attribute of a fit that its record holds."""
    return property(lambda fit: getattr(fit.record, name))


class Result:
    """Every result prints, shows in a notebook, and has a `table`, `notes` and `to_dict()`.

    A subclass gives `table` and `notes`, as fields or properties, and `summary()`. As a dataclass it
    passes `repr=False`, so that it prints its summary. Its `notes` and any `warnings` are messages.
    """

    if TYPE_CHECKING:

        @property
        def table(self) -> pd.DataFrame: ...

        @property
        def notes(self) -> Sequence[str]: ...

    def __post_init__(self) -> None:
        for name, severity in (("notes", "note"), ("warnings", "warning")):
            if name in vars(self):
                given = vars(self)[name]
                vars(self)[name] = type(given)(as_messages(given, severity))

    def summary(self) -> Summary:
        """The text that the result prints, which shows as a table in a notebook."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data, with its `format` and `format_version`."""
        kind = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()
        content = stored.plain({"table": self.table, "notes": self.notes})
        return stored.header(kind) | content | stored.messages_of(self)

    def to_json(self) -> str:
        """`to_dict()` as JSON text."""
        return stored.dumps(self.to_dict())

    def paper_table(self) -> PaperTable:
        """The table that `save` writes, with its title, warnings and footnotes."""
        return PaperTable.of_summary(self.summary())

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the result as a table, or as JSON, which holds no row of the data.

        Parameters
        ----------
        path : str or path
            The file to write. A .docx, .xlsx, .tex, .md or .html file gets the printed table, and a .csv
            file gets `table` with every digit. Any other gets JSON.
        overwrite : bool
            Whether a file that exists may be replaced.
        """
        write_new(path, self._as_table(path) or f"{self.to_json()}\n".encode(), overwrite)

    def _as_table(self, path: str | os.PathLike[str]) -> bytes | None:
        """None unless the file's name is that of a format for tables."""
        suffix = Path(path).suffix.lower()
        if suffix != ".csv":
            return WRITERS[suffix](self.paper_table()) if suffix in WRITERS else None
        frame = flat(self.table)
        if warnings := getattr(self, "warnings", ()):
            frame = frame.assign(warnings=" ".join(warnings))
        return csv_bytes(frame)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class FitBase(Result, Generic[Source]):
    """`record` is all that is saved. `origin` is what refitting needs, which a loaded fit lacks."""

    record: Any
    _origin: Source | None

    formula = recorded("formula")
    n_cases = recorded("n_cases")
    n_events = recorded("n_events")
    solver = recorded("solver")
    seed = recorded("seed")
    # Failure to converge is an error, so a fit that exists has converged.
    converged = True

    @property
    def origin(self) -> Source:
        """The request and the solver's state, for analyses that refit. It is internal."""
        if self._origin is None:
            raise UsageError(
                Message(
                    "data-needed",
                    "This needs the data, which a fit loaded from JSON does not hold. Fit it again.",
                )
            )
        return self._origin

    @property
    def notes(self) -> list[Message]:
        """What was left out or decided on the way, in words."""
        return list(as_messages(self.record.notes, "note"))

    @property
    def warnings(self) -> list[Message]:
        """Why a number shown is probably wrong, and which formula mends it. A sound study has none."""
        return list(as_messages(self.record.warnings, "warning"))

    @property
    def attrition(self) -> pd.DataFrame:
        """What was left out: a `unit`, its `count` and the `reason`."""
        rows = [(unit, count, str(reason)) for unit, count, reason in self.record.losses]
        frame = pd.DataFrame(rows, columns=list(Exclusion._fields))
        frame = frame.astype({"count": float})
        return frame.astype({"count": int if (frame["count"] % 1 == 0).all() else float})

    @property
    def table(self) -> pd.DataFrame:
        """The same as `tidy()`."""
        return self.tidy()

    def tidy(self) -> pd.DataFrame:
        raise NotImplementedError
