"""`validate`, which takes a formula or a study file. A formula alone loads nothing of study files."""

from __future__ import annotations

import os
from pathlib import Path

from sccsformula.designs.validation import faults_of
from sccsformula.errors import SccsError
from sccsformula.language import ir
from sccsformula.language.parser import as_formula
from sccsformula.messages import Message, Safe


def validate(source: str | ir.Formula | os.PathLike[str]) -> tuple[Message, ...]:
    """Find every fault that shows without data, in a formula or in a study file.

    Parameters
    ----------
    source
        A formula, or the `Path` of a `.sccs` file. A string is always a formula.

    Returns
    -------
    tuple of Message
        Empty if there is no fault. Each has a `code` and a `span`, and a misspelt word that can only mean
        one thing has a `fix`. A formula that cannot be parsed gives that fault alone, and no formula gives
        more than 100.

    Examples
    --------
    >>> faults = sf.validate("event ~ age(0) + diag(42, kernal=band) | case(id)")
    >>> [(fault.code, fault.column) for fault in faults]
    [('invalid-argument', 13), ('unknown-option', 27)]
    >>> print(faults[1].fix)
    event ~ age(0) + diag(42, kernel=band) | case(id)
    """
    if isinstance(source, os.PathLike):
        from sccsformula.study.validation import validate_study

        return validate_study(Path(source))
    try:
        return faults_of(as_formula(source))
    except SccsError as error:
        return error.messages
    except Exception as error:
        # A term of another package may fail in any way, and a form that validates as one types must go on.
        template = "The formula could not be checked: {reason}"
        return (Message("error", template, severity="error", reason=Safe(repr(error))),)
