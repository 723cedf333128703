"""Coverage of pooled curves and best predictions: python -m benchmarks.validate_pooled_curves"""

import numpy as np

from benchmarks.markdown import print_table
from benchmarks.sizes import few, sized
from benchmarks.validate_network import percent
from sccsformula.network.multivariate import meta_regression
from sccsformula.results.student import NORMAL, Student
from sccsformula.terms.shapes import Shape

RUNS = sized(300, 2)
TEMPERATURES = np.random.default_rng(0).normal(15, 6, 2000).clip(0, 30)
BASIS = Shape("ns", knots=(7, 19, 23), bounds=(0, 30), degree=3).basis()
CONTRASTS = BASIS(np.array([2.0, 7, 23, 28])) - BASIS(np.array([15.0]))
# The covariance of the four coefficients, but for its scale, as a regression on such days gives it.
WITHIN = np.linalg.inv(np.cov(BASIS(TEMPERATURES).T))


def covered(estimate, covariance, truth, student):
    error = np.sqrt(np.einsum("aj,...jk,ak->...a", CONTRASTS, covariance, CONTRASTS))
    return np.mean(np.abs((estimate - truth) @ CONTRASTS.T) <= student.quantile(0.95) * error)


def scenario(sites: int, spread: float) -> list[object]:
    """The variance between sites is `spread` times that within a middling one, in a pattern drawn anew."""
    rng, root, rows = np.random.default_rng(sites), np.linalg.cholesky(WITHIN), []
    for _ in range(RUNS):
        scales = np.exp(rng.uniform(-np.log(2), np.log(2), sites))
        truths = rng.normal(size=(sites, 4)) @ (root @ rng.normal(size=(4, 4)) * np.sqrt(spread / 4)).T
        estimates = truths + scales[:, None] * rng.normal(size=(sites, 4)) @ root.T
        found = meta_regression(estimates, scales[:, None, None] ** 2 * WITHIN, np.ones((sites, 1)))
        student = Student(sites - 1)
        pooled = [covered(found.coef[0], found.covariance, 0, own) for own in (NORMAL, student)]
        rows.append([*pooled, covered(found.predictions, found.prediction_covariances, truths, student)])
    return [sites, spread, *map(percent, np.transpose(rows))]


if __name__ == "__main__":
    header = ["Sites", "Variance between, over within", "`normal`, %", "Default, %", "Best predictions, %"]
    print_table(header, [scenario(*own) for own in few([(n, own) for n in (3, 5, 10) for own in (0, 1, 9)])])
