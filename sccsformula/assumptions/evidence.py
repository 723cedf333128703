"""What a check finds, and the rule that turns a test and a move of the estimate into a verdict."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.assumptions.case_series import Sensitivity
from sccsformula.language import ir
from sccsformula.messages import Levels, Message, Safe, followed_by, phrase, restated
from sccsformula.results.fit import Fit
from sccsformula.results.text import ratio_digits, ratio_text

MATTERS = "violated, and it matters"
VIOLATED = "violated"
INCONCLUSIVE = "inconclusive"
SMALL = "too small to matter"
NO_EVIDENCE = "no evidence against"
HANDLED = "handled by the model"
NOT_TESTED = "not tested"
INFORMATION = "for information"
FAILED = (MATTERS, VIOLATED)

# With fewer, a test that is not significant says little.
FEW_EVENTS = 200
# A test that cannot rule out a doubling or a halving is no reassurance.
WIDE = math.log(2)
_ONE_SIDED_95 = 1.645


def percent(change: float) -> str:
    return f"{change:+.0%}" if abs(change) > 0.005 else "0%"


class Move(NamedTuple):
    """The exposure estimate that an adjustment moves most, on the log scale."""

    term: str = ""
    before: float = math.nan
    after: float = math.nan
    # Some estimate moves by more than the tolerance, and by more than chance would move it.
    matters: bool = False
    # No estimate moves by more than the tolerance.
    small: bool = False
    # Nor could one, allowing for chance.
    negligible: bool = False
    # The coefficient is for one unit of a number, and not for a period or a level.
    is_slope: bool = False

    @property
    def change(self) -> float:
        """As a share of the relative incidence."""
        return 0.0 if self.before == self.after else float(np.expm1(min(self.after - self.before, 700)))

    @property
    def size_text(self) -> str:
        if not math.isfinite(self.after - self.before):
            return "without bound" if math.isinf(self.after - self.before) else ""
        if self.is_slope and self.before:
            return f"slope {percent(self.after / self.before - 1)}"
        return percent(self.change)

    def under(self, adjustment: Message) -> Message:
        """The move as a sentence that opens with `adjustment`."""
        if not self.term:
            return phrase("")
        digits = ratio_digits(0, 10 * abs(self.after - self.before)) if abs(self.before) < 0.05 else 3
        return phrase(
            "{adjustment}, {term} goes from {before} to {after}{_size}.",
            adjustment=adjustment,
            term=Levels([self.term]),
            before=Safe(ratio_text(self.before, min(digits, 6))),
            after=Safe(ratio_text(self.after, min(digits, 6))),
            _size=Safe(f" ({self.size_text})" if math.isfinite(self.after - self.before) else ""),
        )


class Remedy(NamedTuple):
    """What to do about a failed assumption. There is a `fit` only if the remedy's conditions hold."""

    # Its fix is the formula of `fit`, unless only the errors differ.
    advice: Message = phrase("")
    # The terms or the parts of the design that it is known by, or else its kind of standard error.
    change: ir.Fragment | None = None
    fit: Fit | None = None
    vcov: str | None = None

    @property
    def label(self) -> str:
        """As a sentence names it."""
        if self.change is None:
            return f'vcov="{self.vcov}"' if self.vcov else ""
        return str(self.change.terms or self.change.design)

    @property
    def step(self) -> str:
        """As a piece of a formula."""
        if self.change is None:
            return self.label
        return f"{'+' if self.change.terms else '|'} {self.label}"


class Evidence(NamedTuple):
    """The tests of one assumption. The first of `results` is the one that speaks most against it."""

    results: tuple[Sensitivity, ...]
    # At the level that allows for all the tests of the procedure.
    significant: bool
    # At the level that it would have alone.
    suspect: bool

    @property
    def result(self) -> Sensitivity:
        return self.results[0]


@dataclass(frozen=True, eq=False)
class Finding:
    """The verdict on one assumption. The assumption's name has the code of all that is said of it."""

    assumption: Message
    verdict: str
    message: Message
    evidence: Evidence | None = None
    move: Move = Move()
    remedy: Remedy = Remedy()
    detectable: float = math.nan
    # Whether there is more to say than that the data are sound, or few.
    remarkable: bool = False

    def __post_init__(self) -> None:
        name, severity = self.assumption, "warning" if self.verdict in FAILED else "note"
        vars(self)["message"] = restated(self.message, code=name.code, severity=severity, span=name.span)

    @property
    def statement(self) -> Message:
        """The assumption, the verdict and its reason."""
        if self.verdict == INFORMATION:
            return Message(
                self.message.code,
                "Minimum relative incidence detectable with 80% power: {size}.",
                size=self.message,
            )
        name = str(self.assumption)
        opening = Message(
            self.message.code,
            "{_title}: {verdict}.",
            severity=self.message.severity,
            span=self.message.span,
            _title=Safe(name[0].upper() + name[1:]),
            assumption=Safe(name),
            verdict=Safe(self.verdict),
            p_value=Safe(self.result.p_value if self.result else None),
        )
        return followed_by(opening, self.message)

    @property
    def result(self) -> Sensitivity | None:
        return self.evidence.result if self.evidence else None


@dataclass(frozen=True)
class Rules:
    alpha: float
    tolerance: float

    def move(
        self,
        names: Sequence[str],
        before: Array,
        after: Array,
        slopes: Collection[str] = (),
        efficient: bool = True,
    ) -> Move:
        """`before` and `after` have a row of estimates and a row of standard errors.

        If the first estimate is `efficient` where the assumption holds, the variance of the move is the
        difference of the two variances. Otherwise, as with pre(), it is about that of the estimate.
        """
        if not (known := ~np.isnan(before[0]) & ~np.isnan(after[0])).any():
            return Move()
        names = [name for name, kept in zip(names, known, strict=True) if kept]
        (old, old_error), (new, new_error) = before[:, known], after[:, known]
        with np.errstate(invalid="ignore"):
            size = np.where(old == new, 0, np.abs(new - old))
        error = np.nan_to_num(old_error)
        chance = np.nan_to_num(np.sqrt(np.abs(new_error**2 - old_error**2)))
        if not efficient:
            chance = np.maximum(chance, error)
        # A ratio for one unit is as close to 1 as the unit is small, so a slope is judged against itself.
        of_slope = np.maximum(self.tolerance * np.abs(np.nan_to_num(old)), error / 2)
        limit = np.where([name in slopes for name in names], of_slope, math.log1p(self.tolerance))
        matters = np.isfinite(size) & (size > np.maximum(limit, chance))
        # A window with few events is not held to a tolerance that is far inside its own interval.
        allowed = np.maximum(limit, error / 4)
        row = np.lexsort((size / np.where(error > 0, error, 1), matters))[-1]
        return Move(
            names[row],
            float(old[row]),
            float(new[row]),
            matters=bool(matters.any()),
            small=bool((size <= allowed).all()),
            negligible=bool((size + _ONE_SIDED_95 * chance <= allowed).all()),
            is_slope=names[row] in slopes,
        )


def verdict_of(evidence: Evidence, move: Move, weak: bool) -> str:
    """`move` is that to a valid remedy, or else it must not claim to be negligible."""
    if evidence.significant:
        return MATTERS if move.matters else SMALL if move.negligible else VIOLATED
    return INCONCLUSIVE if weak or is_sensitive(evidence, move) else NO_EVIDENCE


def is_sensitive(evidence: Evidence, move: Move) -> bool:
    return evidence.suspect and not evidence.significant and move.matters


def doubt(evidence: Evidence, move: Move, weak: bool) -> Message:
    """Why a test that is not significant is no reassurance."""
    if is_sensitive(evidence, move):
        return phrase("Among several tests this may be chance, but the estimate is sensitive to it.")
    if weak and evidence.suspect and not evidence.significant:
        return phrase("Among several tests this may be chance, and the data are too few to tell.")
    if weak and not evidence.significant:
        return phrase("This is not significant, but the data are too few for that to reassure.")
    return phrase("")


def may_be_doubled(rows: pd.DataFrame) -> bool:
    return not (rows["ci_upper"] < WIDE).all()


def is_wide(rows: pd.DataFrame) -> bool:
    return may_be_doubled(rows) or not (rows["ci_lower"] > -WIDE).all()
