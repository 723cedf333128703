"""The base of every result, and what every kind of fit has besides."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd

from sccsformula.data.attrition import Exclusion
from sccsformula.errors import UsageError, near_miss
from sccsformula.results import stored
from sccsformula.results.text import Summary

Source = TypeVar("Source")


def recorded(name: str) -> Any:
    return property(lambda fit: getattr(fit.record, name))


def known_name(name: object, names: Sequence[str]) -> str:
    """`name`, if it is a coefficient's, and otherwise an error with the near miss."""
    if name not in names:
        hint = near_miss(str(name), names, "{!r}") or f" There are {', '.join(names[:20])}."
        raise UsageError(f"There is no coefficient {str(name)!r}.{hint}")
    return str(name)


class Result:
    """Every result prints, shows in a notebook, and has a `table`, `notes` and `to_dict()`."""

    if TYPE_CHECKING:
        # A subclass gives these as fields or as properties.
        @property
        def table(self) -> pd.DataFrame: ...

        @property
        def notes(self) -> Sequence[str]: ...

    def summary(self) -> Summary:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data, with its format and version."""
        raise NotImplementedError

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
        if self._origin is None:
            raise UsageError("This needs the data, which a fit loaded from JSON does not hold. Fit it again.")
        return self._origin

    @property
    def notes(self) -> list[str]:
        return list(self.record.notes)

    @property
    def attrition(self) -> pd.DataFrame:
        """What was left out: a `unit`, its `count` and the `reason`."""
        frame = pd.DataFrame(list(self.record.losses), columns=list(Exclusion._fields))
        return frame.astype({"count": int if (frame["count"] % 1 == 0).all() else float})

    @property
    def table(self) -> pd.DataFrame:
        """The same as `tidy()`."""
        return self.tidy()

    def tidy(self) -> pd.DataFrame:
        raise NotImplementedError

    def to_json(self) -> str:
        return stored.dumps(self.to_dict())

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        stored.save(self.to_json(), path, overwrite)
