"""What each column of a design matrix stands for, in the terms of a table of results."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sccsformula.plan.coding import Coding
from sccsformula.plan.columns import MatrixColumn
from sccsformula.terms.variable import ExposureLevel, Variable, shown_label


class Level(NamedTuple):
    """A column, or the reference of a factor. Events and time are NaN unless the column is an indicator."""

    name: str
    term: str
    role: str
    events: float = np.nan
    time: float = np.nan
    reference: bool = False
    # What to show, which differs from the name where that would mislead. Empty stands for the name.
    label: str = ""
    # These are the fields of `ExposureLevel`, and empty where no exposure takes part.
    exposure: str = ""
    window: str = ""
    dose: str = ""
    by: tuple[tuple[str, str], ...] = ()
    # The column's other parts, as (variable, level). The level of a number is empty.
    groups: tuple[tuple[str, str], ...] = ()


def level_of(
    coding: Coding,
    column: MatrixColumn,
    events: float = np.nan,
    time: float = np.nan,
    reference: bool = False,
) -> Level:
    parts = [(coding.variables[index], number) for index, number in column.parts]
    exposures = [part for part in parts if part[0].exposure_levels]
    # In a product of two exposures, the second is a group like any other.
    first = exposures[0] if exposures else None
    own = first[0].exposure_levels[first[1]] if first else ExposureLevel()
    return Level(
        name=column.name(coding),
        term=column.effect.text,
        role=column.effect.role,
        events=events,
        time=time,
        reference=reference,
        label=":".join(shown_label(variable, number) for variable, number in parts) or "Intercept",
        groups=tuple(_group(*part) for part in parts if part is not first),
        **own._asdict(),
    )


def _group(variable: Variable, number: int) -> tuple[str, str]:
    label = shown_label(variable, number)
    if label == variable.name or not label.endswith("]"):
        return label, ""
    name = variable.name if label.startswith(f"{variable.name}[") else label.partition("[")[0]
    return name, label[len(name) + 1 : -1]
