"""Sums of a smooth rate over whole days, from its values at a few nodes.

The Gauss rule of the discrete Chebyshev polynomials sums any polynomial of degree below 2 n over a run of
days exactly, from n nodes that lie between the days. Nodes are measured from the run's first day.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, distinct_codes
from sccsformula.solve.person_time import Block

# The rules for runs of up to a year are computed once.
_TABULATED = 366

Rule = tuple[Array, Array]


def gauss_rule(days: Array, n_nodes: int) -> tuple[Array, Array]:
    """The nodes and weights for runs of so many `days`, a row for each. A short run has weights of 0."""
    return _for_each_run(_rules, days, n_nodes)


def _for_each_run(rule: Callable[..., Rule], days: Array, *options: int) -> Rule:
    if days.max(initial=0) <= _TABULATED and options[0] <= 8:
        kind, (first, second) = days - 1, _tabulated(rule, *options)
    else:
        kind, lengths = distinct_codes(days, int(days.max(initial=0)) + 1)
        first, second = rule(lengths, *options)
    return first.take(kind, axis=0), second.take(kind, axis=0)


@functools.cache
def _tabulated(rule: Callable[..., Rule], *options: int) -> Rule:
    return rule(np.arange(1, _TABULATED + 1), *options)


def _rules(lengths: Array, n_nodes: int) -> tuple[Array, Array]:
    """By the eigenvectors of the polynomials' recurrence (Golub and Welsch)."""
    length, k = lengths[:, None].astype(float), np.arange(1, n_nodes)
    recurrence = np.zeros((len(lengths), n_nodes, n_nodes))
    recurrence[:, k, k - 1] = k / 2 * np.sqrt(np.maximum(length**2 - k**2, 0) / (4 * k**2 - 1))
    nodes, vectors = np.linalg.eigh(recurrence)
    shares = vectors[:, 0] ** 2
    return np.clip(nodes + (length - 1) / 2, 0, length - 1), length * np.where(shares > 1e-20, shares, 0)


def _finer_rules(lengths: Array, n_nodes: int, degree: int) -> Rule:
    """The matrices that take a polynomial from the nodes to twice as many, and the weights of those."""
    (old, _), (new, weights) = _rules(lengths, n_nodes), _rules(lengths, 2 * n_nodes)
    at_old, at_new = (
        np.polynomial.legendre.legvander((2 * nodes + 1) / lengths[:, None] - 1, degree)
        for nodes in (old, new)
    )
    return at_new @ np.linalg.pinv(at_old, rcond=1e-10), weights


def weighted_for(block: Block, log_rate: Array, n_nodes: int) -> Block:
    """With weights under which the nodes sum this rate, times any column, as twice as many nodes would."""
    assert block.days is not None
    time = _by_pattern(block, block.time.data)
    old = time[: len(block.days) * n_nodes].reshape(-1, n_nodes)
    interpolation, weights = _for_each_run(_finer_rules, block.days, n_nodes, n_nodes - 1)
    with np.errstate(all="ignore"):
        coarse = log_rate[: old.size].reshape(old.shape)
        coarse = coarse - coarse[:, :1]
        mass = weights * np.exp(np.einsum("rfn,rn->rf", interpolation, coarse))
        new = np.einsum("rf,rfn->rn", mass, interpolation) / np.exp(coarse)
        # A short run is summed exactly as it is, and one that is out of the analysis stays out.
        kept = ~(np.abs(new / old - 1) < 0.5).all(axis=1)
    new[kept] = old[kept]
    time[: old.size] = new.ravel()
    entries = (time[_own_patterns(block)], block.time.indices, block.time.indptr)
    return replace(block, time=sparse.csr_array(entries, shape=block.time.shape))


def with_more_nodes(
    block: Block, matrix: Any, offset: Array, n_nodes: int, degree: int
) -> tuple[Block, Any, Array]:
    """A block with twice its `n_nodes` in each run of days, and its new matrix and offset.

    On a run every column is a polynomial of at most `degree`, so the old rows give the new ones exactly.
    """
    assert block.days is not None
    n_runs, n_old = len(block.days), len(block.days) * n_nodes
    interpolation, weights = _for_each_run(_finer_rules, block.days, n_nodes, degree)
    operator = sparse.bsr_array(
        (interpolation, np.arange(n_runs), np.arange(n_runs + 1)), shape=(2 * n_old, n_old)
    )
    rows = operator @ matrix[:n_old]
    stack = sparse.vstack if sparse.issparse(matrix) else np.vstack
    old, stratum = _by_pattern(block, block.time.data), _by_pattern(block, block.entry_stratum)
    kept = old[:n_old].reshape(n_runs, n_nodes).any(axis=1, keepdims=True)
    time = (weights * kept).ravel()
    run_offset = offset[:n_old].reshape(n_runs, n_nodes).max(axis=1)
    offset = np.append(np.where(time > 0, np.repeat(run_offset, 2 * n_nodes), -np.inf), offset[n_old:])
    stratum = np.append(np.repeat(stratum[:n_old], 2), stratum[n_old:])
    finer = replace(
        block,
        time=one_entry_each(stratum, np.append(time, old[n_old:]), (len(block.person), len(offset))),
        event_pattern=block.event_pattern + n_old,
    )
    return finer, stack([_as_rows(rows), matrix[n_old:]]), offset


def one_entry_each(stratum: Array, time: Array, shape: tuple[int, int]) -> Any:
    """A block's `time`, where pattern k has `time[k]` in `stratum[k]` alone."""
    return sparse.csr_array((time, (stratum.astype(np.int32), np.arange(len(time), dtype=np.int32))), shape)


def _own_patterns(block: Block) -> Array:
    return block.time.indices - block.patterns.start if block.patterns else block.time.indices


def _by_pattern(block: Block, entries: Array) -> Array:
    values = np.empty_like(entries)
    values[_own_patterns(block)] = entries
    return values


def _as_rows(matrix: Any) -> Any:
    return matrix.tocsr() if sparse.issparse(matrix) else matrix
