"""The integrals behind the weights of censored()."""

import numpy as np
import pytest

from sccsformula.designs.censored.weights import integrals
from sccsformula.errors import ConvergenceError

LOW, HIGH, EDGES = np.zeros(1), np.ones(1), np.array([0.5])


def test_a_cusp_at_the_end_is_integrated():
    # As a Weibull survivor function with a small shape has at age 0.
    found = integrals(lambda _, x: 1e3 * (1 - x) ** 0.1, LOW, HIGH, EDGES)
    assert found == pytest.approx([1e3 / 1.1], rel=1e-7)


def test_an_infinite_integral_is_an_error():
    with pytest.raises(ConvergenceError, match="could not be integrated"):
        integrals(lambda _, x: 1 / (1 - x), LOW, HIGH, EDGES)
