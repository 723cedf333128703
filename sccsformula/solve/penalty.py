"""Penalties: the fit maximises loglik - sum(l1 * |beta|) - |root @ beta|^2 / 2."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array
from sccsformula.solve.problem import Evaluation


class PenaltyPart(NamedTuple):
    """A penalty on some columns. A strength of None is left to cross-validation."""

    name: str
    columns: Array
    l1: float | None
    l2: float | None
    # `l2` multiplies the sum of squares of `roughness @ beta`; None stands for the identity.
    roughness: Array | None = None


def has_l1(parts: Sequence[PenaltyPart]) -> bool:
    """Whether any has an l1 strength, given or still to be chosen."""
    return any(part.l1 != 0 for part in parts)


@dataclass(frozen=True)
class Penalty:
    l1: Array
    # Values and scores use this: under a strong penalty, rounding in root' root would swamp the likelihood.
    root: Any

    @classmethod
    def of(cls, parts: list[PenaltyPart], size: int) -> Penalty | None:
        l1, roots = np.zeros(size), [sparse.csr_array((0, size))]
        for part in parts:
            l1[part.columns] = part.l1 or 0
            pick = sparse.eye_array(size, format="csr")[part.columns]
            form = pick if part.roughness is None else sparse.csr_array(part.roughness) @ pick
            roots.append(np.sqrt(part.l2 or 0) * form)
        penalty = cls(l1, sparse.vstack(roots, format="csr"))
        return penalty if penalty.columns.any() else None

    @functools.cached_property
    def _curvature(self) -> Any:
        return self.root.T @ self.root

    @property
    def columns(self) -> Array:
        return (self.l1 > 0) | (self._curvature.diagonal() > 0)

    def removed(self, beta: Array, penalised: Evaluation) -> Evaluation:
        return self._added(beta, penalised, 1)

    def applied(self, beta: Array, plain: Evaluation) -> Evaluation:
        """The penalised objective, with the derivatives of its smooth part."""
        return self._added(beta, plain, -1)

    def _added(self, beta: Array, at: Evaluation, sign: int) -> Evaluation:
        rough = self.root @ beta
        objective = at.loglik + sign * (self.l1 @ np.abs(beta) + rough @ rough / 2)
        score = at.score + sign * (self.root.T @ rough)
        if not at.magnitude.size:
            return Evaluation(objective, score)
        curvature = sign * self._curvature.toarray()
        return Evaluation(objective, score, at.information - curvature, at.magnitude - curvature.diagonal())
