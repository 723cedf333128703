"""Small random tables of people, diagnoses and prescriptions, with every awkward kind of row."""

import numpy as np
import pandas as pd

ICD = ["I21", "I210", "I22", "K92", "C50", None]
ATC = ["M01A", "M01B", "B01", None]


def records(seed=1, people=60):
    """The data and their tables. Some people have no rows, and some rows have no person or no day."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "id": rng.permutation(people),
            "start": rng.integers(0, 60, people),
            "sex": rng.choice(["F", "M"], people),
        }
    ).assign(end=300)

    def rows(size, **columns):
        day = np.where(rng.random(size) < 0.03, np.nan, rng.integers(-50, 300, size))
        own = {name: rng.choice(np.array(values, dtype=object), size) for name, values in columns.items()}
        return pd.DataFrame({"id": rng.integers(3, people + 2, size), "day": day, **own}).infer_objects()

    codes = pd.DataFrame({"code": ["I21", "K92", "Z99", None], "group": ["heart", "gut", "heart", "gut"]})
    tables = {
        "dx": rows(6 * people, icd=ICD),
        "rx": rows(5 * people, atc=ATC, days=[10, 30], mg=[5, 20, np.nan]),
    }
    return data, tables | {"codes": codes}
