"""What the solvers need to know of a likelihood, and matrix steps that are the same dense or sparse."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.messages import Message

if TYPE_CHECKING:
    from sccsformula.solve.likelihoods.kernels import Kernel

# Along a direction in which coefficients are infinite, a log rate ratio below this is zero.
TIE = 1e-7
# So many entries stay in the processor's cache.
_CACHED = 100_000


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def scaled(weights: Array, matrix: Any) -> Any:
    """Each row times its weight."""
    if not sparse.issparse(matrix):
        return weights[:, None] * matrix
    rows = matrix.tocsr()
    return sparse.csr_array(
        (rows.data * np.repeat(weights, np.diff(rows.indptr)), rows.indices, rows.indptr), rows.shape
    )


def matrix_product(left: Any, right: Any) -> Any:
    """As `left @ right`, but by `np.dot`: for a result of few entries, `@` keeps other threads waiting."""
    return left @ right if sparse.issparse(left) or sparse.issparse(right) else np.dot(left, right)


def gram(matrix: Any, weights: Array, overwrite: bool = False) -> Array:
    """X' diag(weights) X, for weights that are not negative."""
    if overwrite and not sparse.issparse(matrix):
        matrix *= np.sqrt(weights)[:, None]
        return matrix_product(matrix.T, matrix)
    height = max(2_000, _CACHED // max(1, matrix.shape[1]))
    if not sparse.issparse(matrix) and len(matrix) > 2 * height:
        chunks = (slice(first, first + height) for first in range(0, len(matrix), height))
        return sum(gram(matrix[rows], weights[rows]) for rows in chunks)  # type: ignore[return-value]
    rows = scaled(np.sqrt(weights), matrix)
    if not sparse.issparse(rows) or rows.nnz < 0.05 * rows.shape[0] * rows.shape[1]:
        return dense(matrix_product(rows.T, rows))
    total = np.zeros((rows.shape[1],) * 2)
    for first in range(0, rows.shape[0], height):
        chunk = rows[first : first + height].toarray()
        total += matrix_product(chunk.T, chunk)
    return total


def summing(groups: Array, size: int, weights: Array | None = None) -> Any:
    """The sparse matrix that adds up rows by group."""
    values = np.ones(len(groups)) if weights is None else weights
    return sparse.csr_array((values, (groups, np.arange(len(groups)))), shape=(size, len(groups)))


def column_extremes(matrix: Any) -> tuple[Array, Array]:
    if not matrix.shape[0] or not matrix.shape[1]:
        return np.zeros(matrix.shape[1]), np.zeros(matrix.shape[1])
    return dense(matrix.min(axis=0)).ravel(), dense(matrix.max(axis=0)).ravel()


class Evaluation(NamedTuple):
    loglik: float
    score: Array
    # Both are empty unless asked for. Rounding errors in the information are relative to `magnitude`.
    information: Array = np.zeros((0, 0))
    magnitude: Array = np.zeros(0)

    def plus(self, other: Evaluation) -> Evaluation:
        return Evaluation(*map(operator.add, self, other))

    def times(self, factor: float) -> Evaluation:
        return Evaluation(*map(operator.mul, self, [factor] * len(self)))


class GlmRows(NamedTuple):
    """A GLM without intercept whose coefficients are the step from the current estimate."""

    matrix: Array
    response: Array
    weights: Array
    offset: Array
    family: str = "poisson"


class Problem(ABC):
    """A log-likelihood in `size` coefficients. Problems are immutable and can be pickled."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    def n_linear(self) -> int:
        """How many of the coefficients, from the first, are those of a linear predictor."""
        return self.size

    @property
    def is_large(self) -> bool:
        """Whether several scores cost less than one information matrix."""
        return False

    @property
    def dependence(self) -> Kernel | None:
        """The kernel, if the likelihood is one of pairs of dependent events."""
        return None

    @property
    def without_dependence(self) -> Problem:
        """The likelihood of the linear coefficients if events are independent."""
        return self

    @property
    def travels(self) -> bool:
        """Whether a pickled copy works in another process. One that a cluster holds may not."""
        return True

    @property
    def paths(self) -> tuple[Enum, ...]:
        """The ways of `solve.paths` in which it is worked out."""
        return ()

    def pilot(self) -> tuple[Problem, float] | None:
        """For a large problem, a small part of it and that part's share of the information."""
        return None

    def start(self) -> Array:
        return np.zeros(self.size)

    @abstractmethod
    def evaluate(self, beta: Array, information: bool = True) -> Evaluation: ...

    @abstractmethod
    def change(self, step: Array) -> float:
        """The most that a step moves any log rate ratio."""

    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Any]]:
        """Rows of scores, dense or sparse, with the person of each. A person's rows come in one part."""
        raise NotImplementedError

    def score_products(self, beta: Array) -> Array:
        """The sum over people of their score times its transpose: the filling of the sandwich."""
        total = np.zeros((self.size, self.size))
        for person, scores in self.person_scores(beta):
            people, position = np.unique(person, return_inverse=True)
            total += gram(summing(position, len(people)) @ scores, np.ones(len(people)))
        return total

    def score_sums(self, beta: Array, group: Array, n_groups: int) -> Any:
        """The score of each group of people, as a sparse matrix. `group` has an entry for each person."""
        parts = []
        for person, scores in self.person_scores(beta):
            groups, position = np.unique(group[person], return_inverse=True)
            parts.append((groups, sparse.csr_array(summing(position, len(groups)) @ scores)))
        groups = np.concatenate([own for own, _ in parts])
        return summing(groups, n_groups) @ sparse.vstack([sums for _, sums in parts], format="csr")

    @abstractmethod
    def reweighted(self, weights: Array) -> Problem:
        """The problem in which person i counts `weights[i]` times."""

    @abstractmethod
    def glm_rows(self, beta: Array) -> GlmRows:
        """Rows for glum whose score, at no step, is this problem's score for the linear coefficients."""

    @abstractmethod
    def glm_size(self) -> float:
        """About how many rows `glm_rows` would give; infinite if the data cannot be written as a GLM."""

    @property
    def why_no_glm_rows(self) -> Message | None:
        """For the user, where `glm_size` is infinite: a clause that follows "because"."""
        return None

    def pearson_sums(self, beta: Array) -> tuple[float, int]:
        """Pearson's statistic and the number of free cells. Both add up over people."""
        raise UsageError(
            'vcov="quasi" needs Poisson counts, and this likelihood has none. Use "robust".',
            code="invalid-vcov",
        )

    @abstractmethod
    def constraints(self) -> Any:
        """A matrix A, dense or sparse, such that the likelihood never falls along any d with A d <= 0."""

    @abstractmethod
    def limit(self, direction: Array) -> Problem:
        """What is left of the problem infinitely far along such a direction."""

    def empty_columns(self) -> Array:
        """The columns that are positive on some time, negative on none, and zero at every event."""
        return np.zeros(self.size, dtype=bool)

    def without(self, empty: Array) -> Problem:
        """The limit in which the coefficients of some empty columns are minus infinity."""
        return self.limit(-empty.astype(float))

    @property
    def has_nodes(self) -> bool:
        """Whether sums over days are taken at nodes, so that it may have to be fitted again with more."""
        return False

    def quadrature_error(self, beta: Array) -> Evaluation | None:
        """Where sums over days are taken at nodes: about what more nodes would add to them."""
        return None

    def with_weights_for(self, beta: Array) -> Problem:
        """With the nodes' weights changed so that, at `beta`, they do as well as twice as many nodes."""
        return self

    def with_more_nodes(self) -> Problem:
        return self

    def is_lost(self, beta: Array) -> bool:
        """Whether a non-linear coefficient is so far out that its derivatives will lose all digits."""
        return False

    def runaway(self, beta: Array) -> Problem | None:
        """The limit in which the last coefficient is infinite, if it is non-linear and heading there."""
        return None
