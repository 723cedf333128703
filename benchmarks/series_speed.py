"""A cross-basis in 10,000 areas over two summers, from the raw tables, against R gnm on ready columns.

python -m benchmarks.series_speed [--areas 10000] [--deaths 0.13]

`fit` is timed from data frames with text keys to the covariance, on a row per death and on daily counts.
gnm is given the 9 columns and the counts, and is timed on the fit and its covariance: once on all days, and
once without the strata that have no death. Neither is timed on loading its libraries. Memory is the peak of
the whole process, data included.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.fresh import in_fresh_process, memory
from benchmarks.markdown import print_table
from benchmarks.peers import rscript, unless_absent
from benchmarks.sizes import sized
from sccsformula.terms.shapes import Shape

TARGET, MEMORY_TARGET, LAGS = 5, 1.5e9, 4
SUMMERS = [pd.date_range(f"{year}-06-01", f"{year}-08-31") for year in (2018, 2019)]
DAYS = SUMMERS[0].append(SUMMERS[1])
SHAPES = "lags=0:3, shape=ns([18, 23], bounds=[5, 33]), lag_shape=ns([1])"
STRATA = "strata(month, weekday)"
FORMULAS = {
    "a row per death": f"date ~ env(air$temp, time=date, by=area, {SHAPES}) | case() + {STRATA}",
    "daily counts": f"counts(deaths, time=date) ~ env(temp, {SHAPES}) | case(area) + {STRATA}",
}


def study(areas, rate):
    """Temperatures and deaths, as areas by days."""
    rng = np.random.default_rng(1)
    weather = np.convolve(rng.normal(size=len(DAYS) + 4), np.ones(5), "valid") * 1.4 + 18.5
    temp = (weather + rng.normal(size=(areas, 1)) + rng.normal(size=(areas, len(DAYS)))).round(2)
    heat = np.maximum(temp - 20, 0)
    size = rng.gamma(10, rate / 10, (areas, 1))
    return temp, rng.poisson(size * np.exp(0.03 * heat + 0.02 * np.roll(heat, 1, axis=1)))


def tables(layout, areas, rate):
    temp, deaths = study(areas, rate)
    names = pd.Series([f"E{number:08d}" for number in range(areas)]).repeat(len(DAYS)).reset_index(drop=True)
    air = pd.DataFrame({"area": names, "date": np.tile(DAYS, areas), "temp": temp.ravel()})
    if layout == "daily counts":
        return air.assign(deaths=deaths.ravel()), None
    rows = np.random.default_rng(2).permutation(np.repeat(np.arange(len(air)), deaths.ravel()))
    return air.loc[rows, ["area", "date"]].reset_index(drop=True), {"air": air}


def timed_fit(layout, areas, rate):
    warnings.simplefilter("ignore", sf.SccsWarning)
    sf.fit(FORMULAS[layout], *tables(layout, sized(50, 5), 1), solver="native", vcov="quasi")
    data, extra = tables(layout, areas, rate)
    wall, cpu = time.perf_counter(), time.process_time()
    fit = sf.fit(FORMULAS[layout], data, extra, vcov="quasi")
    spent = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    return spent | {"memory": memory(), "coef": fit.coef.to_numpy(), "se": fit.se.to_numpy()}


def ready_columns(areas, rate):
    """Deaths, the stratum and the cross-basis, on the days that have all their lags."""
    temp, deaths = study(areas, rate)
    by_value = Shape("ns", knots=(18, 23), bounds=(5, 33), degree=3).basis()(temp.ravel())
    by_lag = Shape("ns", knots=(1,), bounds=(0, 3), degree=3, has_constant=True).basis()(np.arange(4.0))
    day = np.flatnonzero(np.arange(len(DAYS)) % len(SUMMERS[0]) >= LAGS - 1)
    cell = (np.arange(areas)[:, None] * len(DAYS) + day).ravel()
    period = pd.factorize(DAYS.strftime("%Y %m %a"))[0]
    stratum = cell // len(DAYS) * len(DAYS) + period[cell % len(DAYS)]
    basis = sum(np.kron(by_value[cell - lag], by_lag[lag]) for lag in range(LAGS))
    return np.column_stack([deaths.ravel()[cell], stratum, basis])[np.argsort(stratum, kind="stable")]


def timed_gnm(cells):
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "cells.bin"), Path(folder, "out.csv")
        cells.T.tofile(path)
        rscript("series_peer.R", path, cells.shape[1], out)
        found = pd.read_csv(out)
    return dict(found.iloc[0]) | {key: found[key].to_numpy() for key in ("coef", "se")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--areas", type=int, default=sized(10_000, 20))
    parser.add_argument("--deaths", type=float, default=0.13, help="a day in an area, as in London's")
    options = parser.parse_args()
    cells = ready_columns(options.areas, options.deaths)
    stratum = cells[:, 1].astype(int)
    informative = cells[np.bincount(stratum, cells[:, 0])[stratum] > 0]
    runs = {layout: in_fresh_process(timed_fit, layout, options.areas, options.deaths) for layout in FORMULAS}
    peers = {f"gnm, {len(own):,} rows": timed_gnm(own) for own in (cells, informative)}
    rows = [
        [name, f"{run['wall']:.2f}", f"{run['cpu']:.2f}", f"{run['memory'] / 1e9:.2f}"]
        + [f"{peer['wall'] / run['wall']:.1f} ({peer['cpu'] / run['cpu']:.1f})" for peer in peers.values()]
        for name, run in (peers | runs).items()
    ]
    header = ["", "Wall seconds", "CPU seconds", "Peak GB", "Against all days", "Against strata with deaths"]
    print_table(header, rows, f"{options.areas:,} areas by {len(DAYS)} days, {cells[:, 0].sum():,.0f} deaths")
    print(
        f"Times as fast, with CPU time in brackets. The targets are {TARGET} and {MEMORY_TARGET / 1e9:g} GB."
    )
    peer = list(peers.values())[-1]
    gap = max(
        np.abs((run[key] - peer[key]) / run["se"]).max() for run in runs.values() for key in ("coef", "se")
    )
    print(f"Estimates and standard errors differ from gnm's by at most {gap:.1e} standard errors.")
    if not gap < 1e-3:
        raise SystemExit("The estimates disagree.")


if __name__ == "__main__":
    with unless_absent():
        main()
