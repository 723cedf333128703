"""What each column of a design matrix stands for, in the terms of a table of results."""

from __future__ import annotations

from typing import Any, NamedTuple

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
    # In a product of exposures: the five fields above, as each of the other exposures would have them.
    other_exposures: tuple[tuple[Any, ...], ...] = ()
    # For a column of the controls: the effect from which it takes the trend.
    control_of: str = ""

    def of_each_exposure(self) -> list[Level]:
        """This level, and the same with each of its other exposures in the first place."""
        names = (*ExposureLevel._fields, "groups")
        return [self, *(self._replace(**dict(zip(names, own, strict=True))) for own in self.other_exposures)]

    @property
    def windows(self) -> set[tuple[Any, ...]]:
        """The level of each exposure that is in it."""
        return {
            (own.exposure, own.window, own.dose, own.by) for own in self.of_each_exposure() if own.exposure
        }

    @property
    def factors(self) -> frozenset[tuple[Any, ...]]:
        """What the column is a product of. Those of a main effect are among those of its interactions."""
        groups = set.intersection(*(set(own.groups) for own in self.of_each_exposure()))
        return frozenset(self.windows | groups)


def in_controls(name: str) -> str:
    return f"{name} in controls"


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

    def groups_beside(exposure: tuple[Variable, int] | None) -> tuple[tuple[str, str], ...]:
        return tuple(_group(*part) for part in parts if part is not exposure)

    return Level(
        name=column.name(coding),
        term=column.effect.text,
        role=column.effect.role,
        events=events,
        time=time,
        reference=reference,
        label=":".join(shown_label(variable, number) for variable, number in parts) or "Intercept",
        groups=groups_beside(first),
        other_exposures=tuple(
            (*part[0].exposure_levels[part[1]], groups_beside(part)) for part in exposures[1:]
        ),
        **own._asdict(),
    )


def _group(variable: Variable, number: int) -> tuple[str, str]:
    label = shown_label(variable, number)
    if label == variable.name or not label.endswith("]"):
        return label, ""
    name = variable.name if label.startswith(f"{variable.name}[") else label.partition("[")[0]
    return name, label[len(name) + 1 : -1]
