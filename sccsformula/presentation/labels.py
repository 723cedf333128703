"""The user's own words for models, columns and levels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sccsformula.errors import UsageError


class UserLabels:
    """A key is a model, a table, a column, a coefficient, a level, or `column=level`."""

    def __init__(self, given: Mapping[Any, Any] | UserLabels | None = None) -> None:
        self.texts: dict[str, str] = {}
        given = given.texts if isinstance(given, UserLabels) else {} if given is None else given
        if not isinstance(given, Mapping):
            raise UsageError('labels= is a dict, such as {"sex=F": "Women"}.', code="invalid-option")
        for key, text in given.items():
            if isinstance(text, Mapping):
                self.texts |= {f"{key}={level}": str(own) for level, own in text.items()}
            else:
                self.texts[str(key)] = str(text)

    def get(self, *keys: object) -> str | None:
        """The label of the first key that has one."""
        return next((self.texts[str(key)] for key in keys if str(key) in self.texts), None)

    def model(self, name: str) -> str:
        return self.get(name) or capitalised(name.replace("_", " "))

    def column(self, name: str) -> str:
        return self.get(name) or name.replace("_", " ")

    def value(self, column: str, value: str) -> str:
        return self.get(f"{column}={value}", value) or value


def capitalised(text: str) -> str:
    """A word with capitals of its own, such as mRNA, stays as it is."""
    return text[:1].upper() + text[1:] if text.partition(" ")[0].islower() else text
