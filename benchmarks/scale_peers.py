"""The peers of the scale benchmark. Each gets the data already split, and is timed on the fit alone."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io, sparse

import sccsformula as sf
from benchmarks import workloads
from benchmarks.fresh import in_fresh_process, memory
from benchmarks.peers import require_package, rscript


def fit_peer(peer, workload, cases):
    """A dict of wall and CPU seconds, peak memory, coefficients and standard errors."""
    table = sf.design(*getattr(workloads, workload)(cases))
    if peer != "glmnet":
        return fit_rows(
            peer, table.response, table.offset, table.weights, table.strata, table.matrix.to_numpy()
        )
    with tempfile.TemporaryDirectory() as folder:
        return _by_glmnet(table, workloads.lasso_strength(cases), Path(folder))


def fit_rows(peer, response, offset, weights, strata, matrix):
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder) / "split").open("wb") as file:
            for column in (response, offset, weights, strata, *matrix.T):
                np.asarray(column, dtype=float).tofile(file)
        if peer == "pyfixest":
            require_package(peer)
            return in_fresh_process(_by_pyfixest, path, matrix.shape[1])
        return _in_r("scale_peers.R", peer, path, *matrix.shape)


def _in_r(script, *arguments):
    return json.loads(rscript(script, *arguments))


def _by_pyfixest(path, width):
    import pyfixest

    terms = [f"x{k + 1}" for k in range(width)]
    split = pd.DataFrame(
        np.fromfile(path).reshape(width + 4, -1).T, columns=["y", "off", "w", "id", *terms], copy=False
    )
    split["id"] = split["id"].astype(int)

    def fitted(rows):
        plain = pyfixest.ssc(k_adj=False, G_adj=False)
        return pyfixest.fepois(
            f"y ~ {' + '.join(terms)} | id", rows, offset="off", vcov="iid", ssc=plain, lean=True
        )

    # The first fit pays for imports and compilation.
    fitted(split[split["id"] < split["id"].max() // 20])
    wall, cpu = time.perf_counter(), time.process_time()
    fit = fitted(split)
    times = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    return times | {"peak": memory(), "coef": fit.coef(), "se": fit.se()}


def _by_glmnet(table, l1, folder):
    """A column for each case, which is how a general GLM fits the conditional model."""
    rows, width = table.matrix.shape
    people = sparse.csc_array((np.ones(rows), (np.arange(rows), table.strata)))
    io.mmwrite(folder / "matrix.mtx", sparse.hstack([table.matrix.sparse.to_coo(), people]))
    pd.DataFrame({"y": table.response, "off": table.offset}).to_csv(folder / "rows.csv")
    penalised = np.append(table.matrix.columns.str.startswith("drug="), np.zeros(people.shape[1]))
    np.savetxt(folder / "penalised.txt", penalised)
    found = _in_r("lasso_peer.R", folder, l1)
    return found | {"coef": found["coef"][:width]}
