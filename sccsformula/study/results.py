"""The results of a whole study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from sccsformula.data.invented import NOTICE, marked_table
from sccsformula.messages import Message
from sccsformula.report.findings import ReportItem
from sccsformula.report.provenance import Provenance
from sccsformula.report.tables import estimates_table
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.text import Summary


@dataclass(frozen=True, eq=False, repr=False)
class Study(Result):
    """`findings` has an entry for each statement that did work. `files` are those that were written."""

    findings: tuple[ReportItem, ...]
    provenance: Provenance
    files: tuple[Path, ...] = ()
    notes: tuple[Message, ...] = ()
    # Each after the title of the step that gave it.
    warnings: tuple[Message, ...] = ()
    min_count: int | None = None
    round_counts: int | None = None

    @property
    def table(self) -> pd.DataFrame:
        """Every coefficient of every model."""
        table = estimates_table(self.models) if self.models else pd.DataFrame()
        return marked_table(table) if self.provenance.dummy else table

    @property
    def models(self) -> dict[str, Any]:
        """The fits, by name."""
        return {found.subject: found.result for found in self.findings if found.kind == "model"}

    def results(self, kind: str) -> list[Any]:
        """What the statements of one kind returned, in their order.

        Parameters
        ----------
        kind : str
            Their first word, such as "compare" or "sweep".

        Returns
        -------
        list
        """
        return [found.result for found in self.findings if found.kind == kind]

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data. `sccsformula.load` reads the models in it again."""
        others: dict[str, list[Mapping[str, Any]]] = {}
        for found in self.findings:
            if found.kind != "model":
                others.setdefault(found.kind, []).append(found.to_dict())
        models = {name: fit.to_dict() for name, fit in self.models.items()}
        head = {"warnings": list(map(str, self.warnings)), "min_count": self.min_count, "models": models}
        head |= {"round_counts": self.round_counts} | stored.messages_of(self)
        head = ({"dummy": True} if self.provenance.dummy else {}) | head
        return stored.header("study") | head | others | {"provenance": self.provenance.to_dict()}

    def summary(self) -> Summary:
        """Each result under its title."""
        blocks = [str(NOTICE)] if self.provenance.dummy else []
        for found in self.findings:
            above = [f"Warning: {text}" for text in found.result.warnings] if found.kind == "model" else []
            below = [f"Note: {note}" for note in found.notes]
            blocks.append("\n".join([heading(found), *above, found.text, *below]))
        return Summary.of(["\n\n".join(blocks)])


def heading(found: ReportItem) -> str:
    return f"{found.title}\n{'-' * min(len(found.title), 80)}"


@dataclass(frozen=True, repr=False)
class NoChoice(Result):
    """That the data can judge no stratification is a finding, as a check that cannot be made is."""

    reason: Message
    chosen = None

    @property
    def notes(self) -> list[Message]:
        return [Message("no-strata-chosen", "No stratification was chosen. {reason}", reason=self.reason)]

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"note": list(map(str, self.notes))})

    estimates = table

    def summary(self) -> Summary:
        return Summary.of(self.notes)
