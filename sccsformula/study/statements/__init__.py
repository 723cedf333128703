"""The table of statements. Their modules import nothing heavy at the top, so that `fmt` starts at once."""

from __future__ import annotations

import os
import pkgutil
from functools import cache
from typing import cast

from sccsformula.language.formatter import canonical_text
from sccsformula.language.study_parser import StudyParser, split_study
from sccsformula.study.step import StudyStatement

# In the order in which messages list them.
STATEMENTS = [
    "sccsformula.study.statements.settings:Data",
    "sccsformula.study.statements.settings:Table",
    "sccsformula.study.statements.settings:Seed",
    "sccsformula.study.statements.settings:Let",
    "sccsformula.study.statements.models:Model",
    "sccsformula.study.statements.models:Compare",
    "sccsformula.study.statements.refits:Sweep",
    "sccsformula.study.statements.models:Check",
    "sccsformula.study.statements.refits:Select",
    "sccsformula.study.statements.settings:Report",
    "sccsformula.study.statements.refits:Simulate",
    "sccsformula.study.statements.models:Bootstrap",
    "sccsformula.study.statements.show:Show",
    "sccsformula.study.statements.network:Screen",
    "sccsformula.study.statements.network:Calibrate",
    "sccsformula.study.statements.network:Pool",
    "sccsformula.study.statements.settings:Database",
    "sccsformula.study.statements.settings:MinCount",
]


def parse_study(text: str, file: str | os.PathLike[str] | None = None) -> tuple[StudyStatement, ...]:
    """The statements of a study, in order. `file` is only named in errors."""
    layout = split_study(text, None if file is None else str(file))
    return cast(tuple[StudyStatement, ...], _parser(*STATEMENTS).parse(layout.passages))


def format_study(text: str, file: str | os.PathLike[str] | None = None) -> str:
    """`text` with the same statements and comments in canonical layout."""
    return canonical_text(split_study(text, None if file is None else str(file)), parse_study(text, file))


@cache
def _parser(*homes: str) -> StudyParser:
    return StudyParser(map(pkgutil.resolve_name, homes))
