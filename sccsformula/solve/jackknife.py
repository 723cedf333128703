"""Leaving out each cluster in turn, and how many clusters an estimate really rests on.

The variance is the sum of the squared moves from the estimate itself. That errs on the large side, which
is what keeps t intervals valid when clusters are few and unequal.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sccsformula.arrays import Array
from sccsformula.solve.estimate import Estimate

# Up to so many clusters, every one is refitted.
ALWAYS_REFITTED = 100
_BATCH = 20
# A cluster with this share of any variance is always refitted.
_DOMINANT = 0.1
# The share of any variance that may be lost by not refitting the rest.
_TOLERANCE = 0.02


def jackknife_moves(
    influences: Array, leverages: Array, move_without: Callable[[int], Array]
) -> tuple[Array, Array]:
    """How far each figure moves without each cluster, and which clusters were refitted to find that.

    `influences` are the sandwich's first-order moves, clusters by figures, which are right for a small
    cluster. So clusters are refitted from the most influential down, until the error that the last batch
    shows would not matter if all the rest had it too. A cluster that is all there is of some effect has
    no influence on it, so one with a large share of any column of `leverages` comes early too.
    """
    moves, refitted = -influences, np.zeros(len(influences), dtype=bool)
    totals = np.einsum("gk,gk->k", influences, influences)
    shares = influences**2 / np.where(totals > 0, totals, 1)
    weight = np.hstack([shares, leverages / leverages.sum(axis=0)]).max(axis=1, initial=0)
    order, left = np.argsort(-weight, kind="stable"), shares.sum(axis=0)
    for first in range(0, len(order), _BATCH):
        batch = order[first : first + _BATCH]
        moves[batch], refitted[batch] = [move_without(int(cluster)) for cluster in batch], True
        seen = shares[batch].sum(axis=0)
        left -= seen
        with np.errstate(all="ignore"):
            error = np.abs((moves[batch] ** 2).sum(axis=0) / totals - seen)
        is_settled = not (error * left > _TOLERANCE * seen).any()
        if is_settled and len(order) > ALWAYS_REFITTED and weight[batch[-1]] < _DOMINANT:
            break
    return moves, refitted


def jackknife_covariance(found: Estimate, clusters: Array) -> Array:
    """NaN for a coefficient that has no error at all, or no finite value without some cluster."""
    has_error = ~np.isnan(found.covariance().diagonal())

    def move_without(cluster: int) -> Array:
        without = found.reweighted((clusters != cluster).astype(float))
        moved = without[has_error] - found.coef[has_error]
        return np.where(np.isfinite(moved), moved, np.nan)

    influences = found.influences(clusters)[:, has_error]
    # Leverage only decides which to refit.
    judged = np.flatnonzero(has_error & found.optimiser.free & (len(influences) > ALWAYS_REFITTED))
    moves = jackknife_moves(influences, partial_leverages(found, clusters, judged), move_without)[0]
    covariance = np.full((len(has_error),) * 2, np.nan)
    covariance[np.ix_(has_error, has_error)] = np.einsum("gj,gk->jk", moves, moves)
    return covariance


def partial_leverages(found: Estimate, clusters: Array, columns: Array) -> Array:
    """Clusters by `columns`: the part of the model's variance that comes from each cluster.

    It is the slope of the cluster's influence along the coefficient's own direction, so it takes one
    pass over the scores for each column, and no information matrix.
    """
    beta = found.optimum.beta
    here = found.cluster_scores(beta, clusters)
    leverages = np.empty((here.shape[0], len(columns)))
    for k, direction in enumerate(found.bread[columns]):
        step = 1e-4 / found.optimiser.problem.change(direction)
        fall = (here - found.cluster_scores(beta + step * direction, clusters)) @ direction
        leverages[:, k] = np.maximum(fall / step, 0)
    return leverages


def effective_clusters(leverages: Array, sizes: Array, design_effects: Array) -> Array:
    """For each column, the number of equal clusters that would give as steady a robust variance.

    What people share within a cluster adds to its variance in proportion to its size.
    """
    typical_size = sizes @ leverages / leverages.sum(axis=0)
    variances = leverages * (1 + np.maximum(design_effects - 1, 0) * sizes[:, None] / typical_size)
    return variances.sum(axis=0) ** 2 / (variances**2).sum(axis=0)
