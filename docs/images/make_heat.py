"""Draws the picture of the page on series, from the simulated example. Run it in this folder."""

import matplotlib.pyplot as plt

import sccsformula as sf

FORMULA = """date ~ env(air$temp, time=date, by=area, lags=0:3, shape=ns([17, 22]), lag_shape=ns([1]))
    | case() + strata(month, weekday)"""

fit = sf.fit(FORMULA, "../examples/heat/deaths.csv", {"air": "../examples/heat/weather.csv"}, vcov="quasi")
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4.4), layout="constrained")
fit.plot_curve("temp", left, ref=17)
fit.plot_lags("temp", middle, at=[12, 26], ref=17)
fit.plot_surface("temp", right, ref=17)
figure.savefig("heat.png", dpi=80)
