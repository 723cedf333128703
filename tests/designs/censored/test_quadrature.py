"""The integrals behind the weights of censored()."""

import numpy as np
import pytest
from scipy import stats

from sccsformula.designs.censored.weights import integrals
from sccsformula.errors import ConvergenceError

LOW, HIGH, EDGES = np.zeros(1), np.ones(1), np.array([0.5])


def test_a_cusp_at_the_end_is_integrated():
    # As a Weibull survivor function with a small shape has at age 0.
    found = integrals(lambda _, x: 1e3 * (1 - x) ** 0.1, LOW, HIGH, EDGES)
    assert found == pytest.approx([1e3 / 1.1], rel=1e-7)


@pytest.mark.parametrize("width", [0.002, 0.02, 0.2, 2])
def test_narrow_panels_are_as_exact_as_wide_ones(width):
    edges = np.linspace(-3 * width, 3 * width, 13 if width < 0.1 else 1000)
    found = integrals(lambda _, x: stats.norm.pdf(x, scale=width), edges[:-1], edges[1:], EDGES[:0])
    np.testing.assert_allclose(found, np.diff(stats.norm.cdf(edges, scale=width)), rtol=1e-7)


def test_an_infinite_integral_is_an_error():
    with pytest.raises(ConvergenceError, match="could not be integrated"):
        integrals(lambda _, x: 1 / (1 - x), LOW, HIGH, EDGES)
