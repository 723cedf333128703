"""Self-controlled and recurrent-event studies from one formula.

Only the names in `__all__` are public. Each loads when it is first used, so importing the package is quick.
"""

import importlib
import typing

from sccsformula.errors import (
    ConvergenceError,
    DataError,
    FormulaError,
    LimitError,
    SccsError,
    SccsWarning,
    UsageError,
)
from sccsformula.messages import Message
from sccsformula.version import __version__

if typing.TYPE_CHECKING:
    from sccsformula import additive, assumptions, cohort, embedding, ir, simulate, stratification
    from sccsformula.analyses.attributable import attributable
    from sccsformula.analyses.bootstrap import bootstrap
    from sccsformula.analyses.compare import compare, lrtest
    from sccsformula.analyses.contrasts import contrast
    from sccsformula.analyses.planning import detectable, power, sample_size
    from sccsformula.analyses.sweep import sweep
    from sccsformula.analyses.wald import wald
    from sccsformula.api import design, explain, fit, load, parse
    from sccsformula.data.table import read
    from sccsformula.designs.aalen.fit import AdditiveFit
    from sccsformula.designs.description import model
    from sccsformula.designs.extension import SelfControlledDesign
    from sccsformula.designs.reference import declarations
    from sccsformula.designs.registry import register_design
    from sccsformula.language.declarations import Argument
    from sccsformula.language.ir import Formula
    from sccsformula.language.serialize import json_schema
    from sccsformula.network.calibrate import calibrate
    from sccsformula.network.pool import pool
    from sccsformula.network.screen import screen
    from sccsformula.omop.reading import from_omop, read_omop
    from sccsformula.presentation.diagram import diagram
    from sccsformula.presentation.estimates import table
    from sccsformula.presentation.methods import methods
    from sccsformula.presentation.people import describe
    from sccsformula.results.fit import Fit
    from sccsformula.stratification.selection import select
    from sccsformula.study.checking import validate
    from sccsformula.study.runner import run
    from sccsformula.terms.registry import Term, register_term
    from sccsformula.terms.variable import Variable

__all__ = [
    "AdditiveFit",
    "Argument",
    "ConvergenceError",
    "DataError",
    "Fit",
    "Formula",
    "FormulaError",
    "LimitError",
    "Message",
    "SccsError",
    "SccsWarning",
    "SelfControlledDesign",
    "Term",
    "UsageError",
    "Variable",
    "__version__",
    "additive",
    "assumptions",
    "attributable",
    "bootstrap",
    "calibrate",
    "cohort",
    "compare",
    "contrast",
    "declarations",
    "describe",
    "design",
    "detectable",
    "diagram",
    "embedding",
    "explain",
    "fit",
    "from_omop",
    "ir",
    "json_schema",
    "load",
    "lrtest",
    "methods",
    "model",
    "parse",
    "pool",
    "power",
    "read",
    "read_omop",
    "register_design",
    "register_term",
    "run",
    "sample_size",
    "screen",
    "select",
    "simulate",
    "stratification",
    "sweep",
    "table",
    "validate",
    "wald",
]

_HOMES = {
    "analyses.attributable": ("attributable",),
    "analyses.bootstrap": ("bootstrap",),
    "network.calibrate": ("calibrate",),
    "analyses.compare": ("compare", "lrtest"),
    "analyses.contrasts": ("contrast",),
    "analyses.planning": ("detectable", "power", "sample_size"),
    "network.pool": ("pool",),
    "network.screen": ("screen",),
    "analyses.sweep": ("sweep",),
    "analyses.wald": ("wald",),
    "api": ("design", "explain", "fit", "load", "parse"),
    "data.table": ("read",),
    "designs.aalen.fit": ("AdditiveFit",),
    "designs.extension": ("SelfControlledDesign",),
    "designs.description": ("model",),
    "designs.reference": ("declarations",),
    "language.declarations": ("Argument",),
    "study.checking": ("validate",),
    "designs.registry": ("register_design",),
    "language.ir": ("Formula",),
    "language.serialize": ("json_schema",),
    "omop.reading": ("from_omop", "read_omop"),
    "presentation.estimates": ("table",),
    "presentation.people": ("describe",),
    "presentation.diagram": ("diagram",),
    "presentation.methods": ("methods",),
    "results.fit": ("Fit",),
    "stratification.selection": ("select",),
    "study.runner": ("run",),
    "terms.registry": ("Term", "register_term"),
    "terms.variable": ("Variable",),
}
_NAMESPACES = ("additive", "assumptions", "cohort", "embedding", "ir", "simulate", "stratification")


def __getattr__(name: str) -> typing.Any:
    if name in _NAMESPACES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def load_ipython_extension(shell: typing.Any) -> None:
    """`%load_ext sccsformula` calls this."""
    importlib.import_module(f"{__name__}.editor.notebook").register(shell)
