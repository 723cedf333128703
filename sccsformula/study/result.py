"""The results of a whole study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sccsformula.report.findings import ReportItem
from sccsformula.report.provenance import Provenance
from sccsformula.results import stored


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """`findings` has an entry for each statement that did work. `files` are those that were written."""

    findings: tuple[ReportItem, ...]
    provenance: Provenance
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def models(self) -> dict[str, Any]:
        return {found.subject: found.result for found in self.findings if found.kind == "model"}

    def results(self, kind: str) -> list[Any]:
        """What the statements of one kind returned, such as "compare" or "sweep", in their order."""
        return [found.result for found in self.findings if found.kind == kind]

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data. `sccsformula.load` reads the models in it again."""
        others: dict[str, list[Mapping[str, Any]]] = {}
        for found in self.findings:
            if found.kind != "model":
                others.setdefault(found.kind, []).append(found.to_dict())
        models = {name: fit.to_dict() for name, fit in self.models.items()}
        return stored.header("study") | {"models": models, **others, "provenance": self.provenance.to_dict()}

    def to_json(self) -> str:
        return stored.dumps(self.to_dict())

    def __repr__(self) -> str:
        return "\n\n".join(
            "\n".join([headed(found), *(f"Note: {note}" for note in found.notes)]) for found in self.findings
        )


def headed(found: ReportItem) -> str:
    return f"{found.title}\n{'-' * min(len(found.title), 80)}\n{found.text}"
