"""Results as versioned, strict JSON."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.data.attrition import Exclusion
from sccsformula.errors import DataError, FormulaError
from sccsformula.language.ir import Formula
from sccsformula.language.parser import parse_formula
from sccsformula.messages import Message, Safe, as_messages, message_from_dict, restated
from sccsformula.plan.levels import Level
from sccsformula.results.migration import migrated, time_curve
from sccsformula.results.record import Record
from sccsformula.terms.response_curve import ResponseCurve
from sccsformula.version import __version__

FORMAT_VERSION = 1
_COEFFICIENT = ["term", "estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
_AS_THEY_ARE = (
    "design",
    "effect",
    "time_unit",
    "covariance_kind",
    "seed",
    "n_people",
    "dispersion",
    "penalised",
)


def plain(value: Any) -> Any:
    """Anything numeric as strict JSON data: infinities are "inf" and "-inf", and NaN is null."""
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind in "iub" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if finite else plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(value)
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return plain(
            (value if isinstance(value.index, pd.RangeIndex) else value.reset_index()).to_dict("records")
        )
    if isinstance(value, str):
        return str(value)
    return value if value is None or isinstance(value, int) else None if pd.isna(value) else str(value)


def numbers(value: Any) -> np.ndarray:
    """The reverse of `plain`, for numbers and nested lists of them."""
    return np.array(value, dtype=float)


def frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """The reverse of `plain`, for a frame."""
    table = pd.DataFrame(rows)
    numeric = [
        name
        for name in table
        if all(isinstance(row[name], float) or row[name] in (None, "inf", "-inf") for row in rows)
    ]
    return table.astype(dict.fromkeys(numeric, float))


def header(kind: str) -> dict[str, Any]:
    return {"format": f"sccsformula.{kind}", "format_version": FORMAT_VERSION, "package_version": __version__}


def messages_of(result: Any) -> dict[str, Any]:
    """The key `messages` of a result: its warnings, if it has any, and then its notes."""
    warnings = as_messages(getattr(result, "warnings", ()), "warning")
    return {"messages": [own.to_dict() for own in (*warnings, *as_messages(result.notes, "note"))]}


def remarks_to_dict(record: Any) -> dict[str, Any]:
    """The `warnings`, `notes` and `losses` of a record, as plain text and as messages."""
    content = {"warnings": record.warnings, "notes": record.notes}
    content["attrition"] = [loss._asdict() for loss in record.losses]
    # Earlier releases refuse a row of `attrition` with another key.
    reasons = as_messages((loss.reason for loss in record.losses), "note")
    return plain(content) | messages_of(record) | {"attrition_reasons": [own.to_dict() for own in reasons]}


def remarks_from_dict(content: dict[str, Any]) -> dict[str, Any]:
    """The reverse of `remarks_to_dict`, from JSON of any release."""
    content = migrated(content)
    messages, losses = read_messages(content["messages"]), [Exclusion(**row) for row in content["attrition"]]
    reasons = _matched([loss.reason for loss in losses], read_messages(content["attrition_reasons"]), "note")
    return {
        "warnings": _matched(content.get("warnings", []), messages, "warning"),
        "notes": _matched(content["notes"], messages, "note"),
        "losses": tuple(loss._replace(reason=own) for loss, own in zip(losses, reasons, strict=True)),
    }


def read_messages(saved: Iterable[dict[str, Any]]) -> list[Message]:
    return [message_from_dict(own, _read_fix) for own in saved]


def _read_fix(text: str) -> Formula:
    try:
        return parse_formula(text)
    except FormulaError:
        raise ValueError("the fix of a message is no formula") from None


def _matched(texts: list[str], messages: list[Message], severity: str) -> tuple[Message, ...]:
    """The message of each text. A text that another program has added or changed has none, and stays."""
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise ValueError(f"a {severity} is not text")
    unused: dict[str, list[Message]] = {}
    for message in messages:
        if message.severity == severity:
            unused.setdefault(message, []).append(message)
    return tuple(
        unused[text].pop(0) if unused.get(text) else restated(text, severity=severity) for text in texts
    )


def dumps(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=1, allow_nan=False)


def fit_to_dict(record: Record, tidy: pd.DataFrame, profiles: dict[str, pd.DataFrame]) -> dict[str, Any]:
    content = {name: getattr(record, name) for name in ("formula", "solver", "loglik")}
    content |= {
        "df": len(record.coef),
        "n_cases": record.n_cases,
        "n_events": record.n_events,
        **remarks_to_dict(record),
        "coefficients": tidy[_COEFFICIENT],
        "withheld": record.withheld,
        "withheld_profiles": record.withheld_profiles,
    }
    content |= {name: getattr(record, name) for name in _AS_THEY_ARE}
    content |= {
        "levels": [level._asdict() for level in record.levels],
        "vcov": record.covariance,
        "details": record.details,
    }
    content["curves"] = {name: _time_curve_to_dict(curve) for name, curve in record.curves.items()}
    if not record.student.is_normal:
        content["degrees_of_freedom"] = record.degrees_of_freedom
    if record.response_curves:
        content["response_curves"] = {name: curve.to_dict() for name, curve in record.response_curves.items()}
    if profiles:
        content["profiles"] = {name: grid.to_dict("list") for name, grid in profiles.items()}
    return header("fit") | plain(content)


def record_from_dict(content: dict[str, Any]) -> Record:
    content = migrated(content)
    rows, withheld, profiles = content["coefficients"], content["withheld"], content["withheld_profiles"]
    if not isinstance(withheld, bool) or not isinstance(profiles, list):
        raise ValueError("it does not say what was withheld")
    coef = numbers([row["estimate"] for row in rows])
    boundaries = {row["term"]: tuple(numbers([row[key] for key in _COEFFICIENT[3:]])) for row in rows}
    record = Record(
        **{name: content[name] for name in ("formula", "solver", "n_cases", "n_events", *_AS_THEY_ARE)},
        levels=tuple(map(_level, content["levels"])),
        coef=coef,
        covariance=numbers(content["vcov"]).reshape(len(rows), len(rows)),
        loglik=float(numbers(content["loglik"])),
        **remarks_from_dict(content),
        degrees_of_freedom=float(content.get("degrees_of_freedom", math.inf)),
        withheld=withheld,
        withheld_profiles=tuple(map(str, profiles)),
        profiles={
            name: pd.DataFrame({key: numbers(grid[key]) for key in ("value", "loglik")})
            for name, grid in content.get("profiles", {}).items()
        },
        curves={name: time_curve(curve) for name, curve in content["curves"].items()},
        response_curves={
            name: ResponseCurve.from_dict(curve) for name, curve in content.get("response_curves", {}).items()
        },
        details={title: frame(table) for title, table in content["details"].items()},
        boundaries={
            name: found
            for (name, found), value in zip(boundaries.items(), coef, strict=True)
            if np.isinf(value)
        },
    )
    if record.names != [row["term"] for row in rows]:
        raise ValueError("its levels and its coefficients disagree")
    return record


def _level(row: dict[str, Any]) -> Level:
    level = Level(**{key: _tuples(value) for key, value in row.items() if key in Level._fields})
    return level._replace(events=float(numbers(level.events)), time=float(numbers(level.time)))


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value


def _time_curve_to_dict(curve: ResponseCurve) -> dict[str, Any]:
    """`form` is the curve. Earlier releases read the rest, which is the curve at the times shown."""
    assert curve.times is not None
    shown = {"x": curve.times, "basis": curve.parts[0].basis(curve.times), "x_label": curve.exposure}
    return shown | {"dated": curve.dated, "columns": curve.columns, "form": curve.to_dict()}


def read_content(source: str | os.PathLike[str] | dict[str, Any]) -> dict[str, Any]:
    """Saved results from a path, JSON text or parsed JSON, if their format version is readable."""
    content: Any = source
    try:
        if not isinstance(source, dict):
            is_text = isinstance(source, str) and source.lstrip().startswith("{")
            content = json.loads(str(source) if is_text else Path(source).read_bytes())
    except (OSError, ValueError, TypeError, RecursionError) as error:
        raise DataError(
            Message("unreadable-results", "These results cannot be read: {cause}", cause=str(error))
        ) from None
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int) or not str(content.get("format")).startswith("sccsformula."):
        raise DataError(
            Message(
                "unreadable-results",
                "This JSON does not hold saved results: it has no `format` and `format_version` of ours.",
            )
        )
    if not 1 <= version <= FORMAT_VERSION:
        raise DataError(
            Message(
                "newer-format",
                "These results have format version {version}; this release reads up to {newest}.",
                version=Safe(version),
                newest=Safe(FORMAT_VERSION),
            )
        )
    return content
