"""Risk sets at the event times, their cross-products, and least squares at each time.

Subtracting a row when it leaves would let rounding errors pile up, and hide singular designs. So
each row's run of times is cut at its roundest binary number. The part before the cut is added by a
forward sweep and the part after it by a backward sweep, and nothing is ever subtracted.

With penalties an increment b minimises RSS / 2 + sum(l1 |b|) + sum(l2 b^2) / 2.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sccsformula.arrays import Array, offsets, ragged
from sccsformula.errors import ConvergenceError
from sccsformula.messages import Message
from sccsformula.solve import glum_steps

_ROWS_FOR_CENTRE = 10_000
_CELLS = 4_000_000
# Up to this size, adding up each risk set costs less than setting up the sweeps.
_FEW_CELLS = 50_000
_LONGEST = 1024
_LARGEST_INFLATION = 1e10
_JITTER = 1e-13
_GLUM_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class CountingRows:
    """People at risk on (start, stop], with `events` at stop. Sorted by person, then time.

    The first column of `matrix` is the intercept. `cluster` has each person's code for the frailty, and
    `error_cluster` that for the errors. The last `n_constant` columns have effects that are constant in time.
    """

    person: Array
    start: Array
    stop: Array
    events: Array
    matrix: Array
    names: tuple[str, ...]
    n_people: int
    l1: Array
    l2: Array
    cluster: Array | None = None
    error_cluster: Array | None = None
    n_constant: int = 0

    @property
    def n_curves(self) -> int:
        return len(self.names) - self.n_constant

    @property
    def units(self) -> Array | None:
        """Each person's group among those that are taken as independent; None if people themselves are."""
        return self.cluster if self.error_cluster is None else self.error_cluster

    @property
    def n_units(self) -> int:
        return self.n_people if self.units is None else int(self.units.max()) + 1

    def take(self, rows: Array) -> CountingRows:
        columns = ("person", "start", "stop", "events", "matrix")
        return replace(self, **{name: getattr(self, name)[rows] for name in columns})

    def between(self, start: float, stop: float) -> CountingRows:
        """What happens in (start, stop]."""
        kept = self.take((self.stop > start) & (self.start < stop))
        events = np.where(kept.stop <= stop, kept.events, 0.0)
        return replace(kept, start=kept.start.clip(min=start), stop=kept.stop.clip(max=stop), events=events)

    def of_people(self, people: Array, cluster: Array | None = None) -> CountingRows:
        """The rows of `people`, among whom a repeat is a new person."""
        counts = np.bincount(self.person, minlength=self.n_people)
        person, rows = ragged(offsets(counts)[people], counts[people])
        return replace(
            self.take(rows), person=person, n_people=len(people), cluster=cluster, error_cluster=None
        )

    def baseline_only(self) -> CountingRows:
        """The same time at risk without covariates."""
        none = np.zeros(1)
        return replace(self, matrix=self.matrix[:, :1], names=self.names[:1], l1=none, l2=none, n_constant=0)

    def with_curve(self, values: Array, name: str) -> CountingRows:
        """With one more column whose effect may change with time. It comes at `n_curves`."""
        at = self.n_curves
        matrix, names = np.insert(self.matrix, at, values, axis=1), (*self.names[:at], name, *self.names[at:])
        return replace(
            self, matrix=matrix, names=names, l1=np.insert(self.l1, at, 0), l2=np.insert(self.l2, at, 0)
        )

    def steps(self) -> tuple[Array, Array]:
        """The times at which increments are fitted, and the time since the one before.

        Constant effects act between events too, so with them every change of the risk set is a step.
        """
        if not self.n_constant:
            times = np.unique(self.stop[self.events > 0])
            return times, np.diff(times, prepend=self.start.min(initial=0))
        edges = np.unique(np.concatenate([self.start, self.stop]))
        return edges[1:], np.diff(edges)

    def time_with_anyone_at_risk(self, times: Array) -> Array:
        """How much of the time up to each of `times` had someone at risk."""
        order = np.argsort(self.start, kind="stable")
        start, reached = self.start[order], np.maximum.accumulate(self.stop[order])
        idle = np.concatenate([[0.0], np.cumsum((start[1:] - reached[:-1]).clip(min=0))])
        return times - start[0] - idle[np.searchsorted(start, times) - 1]


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Rows by the event times `first:last` at which they are at risk, sorted by `first`.

    Covariates are centred, so that one far from zero is not mistaken for the intercept.
    """

    times: Array
    widths: Array
    person: Array
    first: Array
    last: Array
    matrix: Array
    centre: Array
    event_rows: Array
    event_counts: Array
    event_offsets: Array

    def blocks(self, edges: Array) -> Iterator[tuple[int, int, Array]]:
        """For each run of times between `edges`: its ends, and the rows at risk somewhere in it."""
        rows, entered = np.zeros(0, dtype=np.intp), 0
        entering = np.searchsorted(self.first, edges[1:]).tolist()
        for (first, last), upto in zip(pairwise(edges.tolist()), entering, strict=True):
            rows = np.concatenate([rows[self.last[rows] > first], np.arange(entered, upto)])
            entered = upto
            yield first, last, rows

    def uncentred(self, coefficients: Array) -> Array:
        """Coefficients, along the last axis, of the covariates as they were given."""
        result = coefficients.copy()
        result[..., 0] -= coefficients @ self.centre
        return result


def risk_sets(rows: CountingRows, times: Array, widths: Array) -> RiskSets:
    """The risk sets at the rising `times`. Events at other times are ignored."""
    first, last = np.searchsorted(times, rows.start, "right"), np.searchsorted(times, rows.stop, "right")
    kept = np.flatnonzero(last > first)
    kept = kept[np.argsort(first[kept], kind="stable")]
    first, last, matrix = first[kept], last[kept], rows.matrix[kept].astype(float, copy=False)
    centre = _centre(matrix)
    matrix -= centre
    events = np.flatnonzero((rows.events[kept] > 0) & (times[last - 1] == rows.stop[kept]))
    events = events[np.argsort(last[events], kind="stable")]
    per_time = offsets(np.bincount(last[events] - 1, minlength=len(times)))
    counts = rows.events[kept[events]].astype(float)
    return RiskSets(times, widths, rows.person[kept], first, last, matrix, centre, events, counts, per_time)


def _centre(matrix: Array) -> Array:
    # A median that is one of the values keeps indicators exact and ignores outliers.
    sample = np.sort(matrix[:: 1 + len(matrix) // _ROWS_FOR_CENTRE], axis=0)
    centre = sample[(len(sample) - 1) // 2].copy()
    centre[0] = 0.0
    return centre


def spaced(count: int, most: int) -> Array:
    """Edges from 0 to `count` that make at most `most` runs of nearly equal length."""
    runs = min(count, most)
    return np.arange(runs + 1) * count // runs


def front_loaded(count: int, most: int) -> Array:
    """As `spaced`, with shorter runs at first, when expected frailties change fastest."""
    if count <= most:
        return np.arange(count + 1)
    runs = np.arange(most + 1)
    return runs + np.rint((count - most) * (runs / most) ** 1.5).astype(np.intp)


def longest_block(terms: int) -> int:
    """How many times one call of `cross_products` should take."""
    return int(np.clip(_CELLS // (6 * terms * terms), 1, _LONGEST))


def cross_products(x: Array, first: Array, last: Array, n_times: int) -> Array:
    """For each time, the sum of x x' over the rows with first <= time < last."""
    if n_times == 1:
        return (x.T @ x)[None]
    throughout = last - first == n_times
    steady = x.compress(throughout, axis=0)
    if (len(x) - len(steady)) * n_times * x.shape[1] <= _FEW_CELLS:
        times, rest = np.arange(n_times)[:, None], ~throughout
        at_risk = (first[rest] <= times) & (times < last[rest])
        return steady.T @ steady + (at_risk[:, None, :] * x[rest].T) @ x[rest]
    upper = np.triu_indices(x.shape[1])
    swept = _swept(x[~throughout], first[~throughout], last[~throughout] - 1, n_times)
    products = np.empty((n_times, x.shape[1], x.shape[1]))
    products[:, upper[0], upper[1]] = products[:, upper[1], upper[0]] = swept
    products += steady.T @ steady
    return products


def _swept(x: Array, first: Array, final: Array, n_times: int) -> Array:
    levels = (n_times - 1).bit_length()
    size = 1 << levels
    level = np.frexp(first ^ final)[1].astype(np.intp)
    changes = _scattered(x, level * size + first, level * size + final, (levels + 1) * size)
    changes = changes.reshape(levels + 1, size, -1)
    total = changes[0] / 2  # A row with one time was entered at both of its ends.
    for k in range(levels):
        halves, out = (a.reshape(-1, 2, 1 << k, a.shape[-1]) for a in (changes[k + 1], total))
        out[:, 0] += np.cumsum(halves[:, 0], axis=1)
        out[:, 1, ::-1] += np.cumsum(halves[:, 1, ::-1], axis=1)
    return total[:n_times]


def _scattered(x: Array, one_end: Array, other_end: Array, places: int) -> Array:
    """The upper triangle of each row's x x', added at both of its ends."""
    from scipy.sparse import csc_array

    i, j = np.triu_indices(x.shape[1])
    total = np.zeros((places, len(i)))
    step = max(1, _CELLS // len(i))
    for at in range(0, len(x), step):
        part = x[at : at + step]
        ends = np.column_stack([one_end[at : at + step], other_end[at : at + step]]).ravel()
        where = csc_array((np.ones(len(ends)), ends, np.arange(0, len(ends) + 1, 2)), (places, len(part)))
        total += where @ (part.take(i, axis=1) * part.take(j, axis=1))
    return total


def _unit_diagonal(products: Array) -> tuple[Array, Array]:
    size = np.sqrt(np.einsum("...ii->...i", products))
    size = np.where(size > 0, size, 1.0)
    return products / size[..., :, None] / size[..., None, :], size


def dependent_columns(products: Array) -> Array:
    """For each time, which columns are zero or a combination of the others."""
    scaled = _unit_diagonal(products)[0] + _JITTER * np.eye(products.shape[-1])
    return ~(np.abs(np.einsum("kii->ki", np.linalg.inv(scaled))) < _LARGEST_INFLATION)


def inverses(products: Array) -> Array:
    scaled, size = _unit_diagonal(products)
    return np.linalg.inv(scaled) / size[..., :, None] / size[..., None, :]


def by_glum(x: Array, events: Array, ridge: Array) -> Array:
    """One increment: the Gaussian fit of `events` on the rows at risk, merged where they repeat."""
    if not events.any():
        return np.zeros(x.shape[1])
    distinct, weights = np.unique(np.column_stack([x, events]), axis=0, return_counts=True)
    if np.ptp(events) == 0:
        # glum refuses a constant response. The zero row of somebody who is not at risk changes nothing else.
        distinct, weights = np.vstack([distinct, np.zeros(distinct.shape[1])]), np.append(weights, 1)
    x, y, share = distinct[:, :-1], distinct[:, -1], weights / weights.sum()
    ridge = ridge / weights.sum()
    size, unit = np.sqrt(share @ x**2 + ridge), np.sqrt(share @ y**2)
    return _gaussian_fit(x / size, y / unit, share, np.zeros(len(size)), ridge / size**2) * unit / size


def lasso_by_glum(products: Array, score: Array, l1: Array) -> Array:
    """One increment under an l1 penalty. `products` already hold the ridge penalty on their diagonal.

    The fit sees the data only through these sums, so glum optimises over a Cholesky factor that has the
    same ones, whatever the size of the risk set. Mirroring its rows gives the response some spread.
    """
    scaled, size = _unit_diagonal(products)
    root = np.linalg.cholesky(scaled)
    y = np.linalg.solve(root, score / size)
    unit = np.linalg.norm(y)
    rows = np.sqrt(len(y)) * np.vstack([root.T, -root.T])
    response = np.sqrt(len(y)) * np.concatenate([y, -y]) / unit
    share = np.full(len(rows), 1 / len(rows))
    return _gaussian_fit(rows, response, share, l1 / size / unit, np.zeros(len(y))) * unit / size


def _gaussian_fit(x: Array, y: Array, share: Array, l1: Array, l2: Array) -> Array:
    """glum's coefficients, once they are seen to be the minimum. At most one of the penalties is above 0."""
    options = {"family": "normal", "link": "identity", "gradient_tol": 1e-10, "alpha": 0.0}
    if l1.any():
        options |= {"alpha": 1.0, "l1_ratio": 1.0, "P1": l1}
    elif l2.any():
        options |= {"alpha": 1.0, "l1_ratio": 0.0, "P2": l2}
    failure = Message(
        "no-convergence", "glum did not converge at an event time. Some covariates may be nearly collinear."
    )
    try:
        found = glum_steps.fitted_by_glum(x, y, options, sample_weight=share)
    except (ValueError, np.linalg.LinAlgError) as error:
        raise ConvergenceError(failure) from error
    slope = (share * (y - x @ found)) @ x - l2 * found
    excess = np.where(found == 0, np.abs(slope) - l1, np.abs(slope - l1 * np.sign(found)))
    if not excess.max() < _GLUM_TOLERANCE:
        raise ConvergenceError(failure)
    return found
