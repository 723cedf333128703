"""The doses that were given to cases and others alike, against which an excess is set."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from sccsformula.errors import UsageError
from sccsformula.results.fit import Fit


def counted_doses(fit: Fit, term: str | None) -> tuple[dict[str, float], float]:
    """The episodes that start in observed time: for each coefficient, and in all. A subgroup has no count."""
    request = fit.origin.request
    design = request.design()
    exposures = [own for own in design.model.exposures if term in (None, own.title, own.text)]
    if len(exposures) != 1 or design.model.continuous:
        raise _uncounted("that needs one exposure, which term= can name, and time in whole days")
    design.model = replace(design.model, selection=replace(design.model.selection, needs_non_cases=True))
    people = request.people(design)
    if people.event_counts().all():
        raise _uncounted("the data hold only cases, whose doses are a small part of all that were given")
    (exposure,) = exposures
    episodes, kinds = exposure.episodes(people), exposure.exposures(people).kinds
    is_observed = people.enrolled.locate(episodes.person, episodes.start) >= 0
    counts = np.bincount(episodes.level[is_observed], minlength=len(kinds))
    of_kind = {(kind.by, str(kind.dose or "")): float(n) for kind, n in zip(kinds, counts, strict=True)}
    of_level = {
        level.name: math.nan if level.groups else of_kind.get((level.by, level.dose.rstrip("+")), math.nan)
        for level in fit.record.columns
    }
    return of_level, float(counts.sum())


def _uncounted(reason: str) -> UsageError:
    return UsageError(
        f"The doses cannot be counted: {reason}. Give their number as doses=.", code="not-applicable"
    )
