"""The ends of a long column are found without sorting it, and are exactly those that sorting gives."""

import numpy as np
import pytest

from sccsformula.warning_signs.profiles import NumberProfile


@pytest.mark.parametrize("decimals", [0, 1, 8])
def test_the_ends_are_those_of_the_sorted_column(decimals):
    numbers = np.random.default_rng(1).normal(50, 9, 30_000).round(decimals)
    numbers[[7, 8, 9, 10]] = 999, 999, -99, np.nan
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    profile = NumberProfile.of(numbers)
    assert profile.values.tolist() == [*values[:16], *values[-16:]]
    assert profile.counts.tolist() == [*counts[:16], *counts[-16:]]
    assert (profile.size, profile.total) == (29_999, pytest.approx(np.nansum(numbers)))
