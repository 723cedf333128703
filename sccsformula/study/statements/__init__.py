"""The table of statements. Their modules import nothing heavy at the top, so that `fmt` starts at once."""

from __future__ import annotations

import os
import pkgutil
from functools import cache
from typing import cast

from sccsformula.errors import FormulaError
from sccsformula.language.formatter import canonical_text
from sccsformula.language.statements import Statement
from sccsformula.language.study_parser import StudyParser, Unreadable, split_study
from sccsformula.study.step import StudyStatement

# In the order in which messages list them.
STATEMENTS = [
    "sccsformula.study.statements.settings:DataStatement",
    "sccsformula.study.statements.settings:TableStatement",
    "sccsformula.study.statements.settings:SeedStatement",
    "sccsformula.study.statements.settings:LetStatement",
    "sccsformula.study.statements.models:ModelStatement",
    "sccsformula.study.statements.models:CompareStatement",
    "sccsformula.study.statements.refits:SweepStatement",
    "sccsformula.study.statements.models:CheckStatement",
    "sccsformula.study.statements.refits:SelectStatement",
    "sccsformula.study.statements.settings:ReportStatement",
    "sccsformula.study.statements.refits:SimulateStatement",
    "sccsformula.study.statements.models:BootstrapStatement",
    "sccsformula.study.statements.show:ShowStatement",
    "sccsformula.study.statements.network:ScreenStatement",
    "sccsformula.study.statements.network:CalibrateStatement",
    "sccsformula.study.statements.network:PoolStatement",
    "sccsformula.study.statements.settings:DatabaseStatement",
    "sccsformula.study.statements.settings:MinCountStatement",
    "sccsformula.study.statements.presentation:LabelStatement",
    "sccsformula.study.statements.settings:RoundCountsStatement",
    "sccsformula.study.statements.settings:TextStatement",
]


def parse_study(text: str, file: str | os.PathLike[str] | None = None) -> tuple[StudyStatement, ...]:
    """The statements of a study, in order. `file` is only named in errors."""
    layout = split_study(text, None if file is None else str(file))
    return cast(tuple[StudyStatement, ...], _parser(*STATEMENTS).parse(layout.passages))


def read_statements(text: str, file: os.PathLike[str] | None = None) -> list[Statement | Unreadable]:
    """The same, going on after each statement that cannot be read."""
    try:
        layout = split_study(text, None if file is None else str(file))
    except FormulaError as error:
        return [Unreadable(error)]
    return _parser(*STATEMENTS).parse_each(layout.passages)


def format_study(text: str, file: str | os.PathLike[str] | None = None) -> str:
    """`text` with the same statements and comments in canonical layout."""
    return canonical_text(split_study(text, None if file is None else str(file)), parse_study(text, file))


@cache
def _parser(*homes: str) -> StudyParser:
    return StudyParser(map(pkgutil.resolve_name, homes))
