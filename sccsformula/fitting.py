"""From a formula and data to a fit: check the arguments, open the data, plan, and solve."""

from __future__ import annotations

import numbers
import secrets
import warnings
from collections.abc import Mapping
from typing import Any

from sccsformula.data.attrition import Attrition
from sccsformula.data.table import ReadOptions, load_table
from sccsformula.designs.registry import design_of
from sccsformula.designs.request import Request, naming_likely_causes
from sccsformula.errors import SccsWarning, UsageError, near_miss
from sccsformula.language import ir
from sccsformula.language.elsewhere import elsewhere
from sccsformula.language.parser import as_formula

SOLVERS = ("auto", "glum", "native")
COVARIANCES = ("model", "robust", "jackknife", "quasi")


def make_request(
    formula: str | ir.Formula,
    data: Any,
    tables: Mapping[str, Any] | None = None,
    solver: str = "auto",
    vcov: str | None = None,
    seed: int | None = 1,
    **reading: Any,
) -> Request:
    """Check the arguments and the formula, and only then open the data."""
    formula = as_formula(formula)
    check_options(formula, solver, vcov, seed)
    vcov = vcov or design_of(formula).default_vcov
    if tables is not None and not isinstance(tables, Mapping):
        raise UsageError('tables maps names to frames or files: tables={"air": air}.', code="invalid-option")
    for name in reading:
        if advice := elsewhere(name):
            raise UsageError(f"There is no option {name!r}.{advice}", code="unknown-option")
    options = ReadOptions.of(reading)
    extra = {name: load_table(table, name, options) for name, table in (tables or {}).items()}
    seed = secrets.randbelow(2**31) if seed is None else int(seed)
    return Request(formula, load_table(data, options=options), extra, solver, vcov, seed)


def fit_request(request: Request, warn: bool = False) -> Any:
    """Analyses that refit leave `warn` off: the first fit has warned, and each fit keeps its notes."""
    design = request.design()
    plan = request.plan(design)
    with naming_likely_causes(plan.people):
        fit = design.fit(request, plan)
    if warn:
        warn_user(plan.people.attrition, stacklevel=4)
    return fit


def check_options(
    formula: ir.Formula, solver: str = "auto", vcov: str | None = None, seed: int | None = 1
) -> None:
    design = design_of(formula)
    vcov = design.default_vcov if vcov is None else vcov
    covariances = tuple(dict.fromkeys([*COVARIANCES, *design.covariances]))
    for name, given, choices in (("solver", solver, SOLVERS), ("vcov", vcov, covariances)):
        if given not in choices:
            hint = near_miss(str(given), choices, "{!r}")
            raise UsageError(
                f"{name} must be one of {', '.join(choices)}, not {given!r}.{hint}", code="invalid-option"
            )
    if ("robust" if vcov == "jackknife" else vcov) not in design.covariances:
        raise UsageError(
            f"vcov={vcov!r} is not defined for the {design.title}. Use {' or '.join(design.covariances)}.",
            code="invalid-vcov",
        )
    if design.model.cluster and vcov in ("model", "quasi") and vcov != design.default_vcov:
        raise UsageError(
            f"cluster() asks for robust errors, and vcov={vcov!r} for others. Leave one out.",
            code="conflicting-options",
        )
    if seed is not None and not (isinstance(seed, numbers.Integral) and seed >= 0):
        raise UsageError(f"seed must be a whole number from 0, not {seed!r}.", code="invalid-option")


def warn_user(attrition: Attrition, stacklevel: int) -> None:
    for message in attrition.alerts():
        warnings.warn(message, SccsWarning, stacklevel=stacklevel)
