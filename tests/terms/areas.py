"""Five simulated areas, and their models by pandas and plain Newton steps, with no code of the package."""

import numpy as np
import pandas as pd

import sccsformula as sf

STRATA = "strata(month, weekday)"
SURFACE = "lags=0:3, shape=ns([17, 22], bounds=[10, 28]), lag_shape=poly(1)"


def _simulated():
    rng = np.random.default_rng(7)
    days = pd.date_range("2020-06-01", "2020-07-31").append(pd.date_range("2021-06-01", "2021-06-30"))
    air = pd.MultiIndex.from_product([list("abcde"), days], names=["area", "date"]).to_frame(index=False)
    # Whole degrees, so that days with equal values must still be cells of their own.
    air["temp"] = rng.normal(19, 4, len(air)).round()
    air["urban"] = np.where(air["area"] < "c", "yes", "no")
    rate = np.exp(0.01 * (air["temp"] - 18) ** 2 / 2) * rng.gamma(6, 1 / 6, len(air))
    air["y"] = rng.poisson(rate * air["area"].map({"a": 0.2, "b": 2, "c": 4, "d": 1, "e": 3}))
    air.loc[130, "temp"] = np.nan
    deaths = air.loc[air.index.repeat(air["y"]), ["area", "date", "urban"]].sample(frac=1, random_state=1)
    return air, deaths.reset_index(drop=True).assign(id=range(len(deaths)))


AIR, DEATHS = _simulated()
STRATUM = AIR["area"] + AIR["date"].dt.strftime("%Y %m %a")


def by_rows(options, terms="{}", more="", data=DEATHS, air=AIR, **fitting):
    term = terms.format(f"env(air$temp, time=date, by=area, {options})")
    return sf.fit(
        f"date ~ {term} | case(id) + {STRATA} {more}", data, {"air": air}, **{"solver": "native"} | fitting
    )


def by_counts(options, terms="{}", more="", data=AIR, **fitting):
    term = terms.format(f"env(temp, {options})")
    formula = f"counts(y, time=date) ~ {term} | case(area) + {STRATA} {more}"
    return sf.fit(formula, data, **{"solver": "native"} | fitting)


def lagged(lags=range(4)):
    """Rows by lags, looked up by area and date."""
    series = AIR.set_index(["area", "date"])["temp"]
    earlier = (pd.MultiIndex.from_arrays([AIR["area"], AIR["date"] - pd.Timedelta(days=lag)]) for lag in lags)
    return np.column_stack([series.reindex(index) for index in earlier])


def natural_spline(x, knots=(10, 17, 22, 28)):
    """In truncated powers, which span the same curves as B-splines do."""

    def cubic(knot):
        return (np.maximum(x - knot, 0) ** 3 - np.maximum(x - knots[-1], 0) ** 3) / (knots[-1] - knot)

    return np.stack([x, *((cubic(knot) - cubic(knots[-2])) / 100 for knot in knots[:-2])], axis=-1)


def surface(values):
    """The columns of SURFACE, from rows by lags."""
    basis = natural_spline(values)
    return np.hstack([basis.sum(axis=1), np.einsum("rlv,l->rv", basis, np.arange(4))])


class Slow:
    """Conditional Poisson regression of the daily counts on ready columns."""

    def __init__(self, columns, stratum=STRATUM):
        known = ~np.isnan(columns).any(axis=1)
        self.used = known & ((AIR["y"] * known).groupby(stratum).transform("sum") > 0).to_numpy()
        x, self.y = columns[self.used], AIR["y"].to_numpy()[self.used]
        member = pd.get_dummies(stratum[self.used]).to_numpy(float)
        self.coef = np.zeros(x.shape[1])
        for _ in range(20):
            rate = np.exp(x @ self.coef)
            share = rate / (member @ (rate @ member))
            self.fitted = share * (member @ (self.y @ member))
            centred = x - member @ (member.T @ (share[:, None] * x))
            self.vcov = np.linalg.inv(centred.T @ (self.fitted[:, None] * centred))
            self.coef = self.coef + self.vcov @ centred.T @ (self.y - self.fitted)
        self.loglik, self.centred = self.y @ np.log(share), centred
        df = len(x) - member.shape[1] - x.shape[1]
        self.dispersion = ((self.y - self.fitted) ** 2 / self.fitted).sum() / df

    def contrast(self, row):
        return [row @ self.coef, np.sqrt(row @ self.vcov @ row)]
