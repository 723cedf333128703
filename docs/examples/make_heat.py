"""Writes heat/: simulated summer temperatures and deaths in 12 areas. Run it in this folder.

Summed over lags 0 to 3, the log rate is lowest at 17 degrees and rises by 0.006 times the squared distance
above it, and by 0.003 times that below. Half of the effect comes on the same day. Each area has its own
level, and all share a weekly pattern and a level for each month.
"""

import numpy as np
import pandas as pd

LEAST_RISK, LAG_SHARES = 17, [0.5, 0.3, 0.15, 0.05]
rng = np.random.default_rng(3)
areas, weather, deaths = [f"A{number:02d}" for number in range(1, 13)], [], []
size, warmth = rng.uniform(1.5, 4.5, (12, 1)), rng.normal(0, 1, (12, 1))

for year in (2021, 2022):
    # The weather starts three days early, so that 1 June has its lags.
    days = pd.date_range(f"{year}-05-29", f"{year}-08-31")
    spells = 1.3 * np.convolve(rng.normal(size=len(days) + 4), np.ones(5), "valid")
    temp = (19 + spells + warmth + rng.normal(0, 1.5, (12, len(days)))).round(1)
    effect = np.where(temp > LEAST_RISK, 0.006, 0.003) * (temp - LEAST_RISK) ** 2
    log_rate = sum(share * np.roll(effect, lag, axis=1) for lag, share in enumerate(LAG_SHARES))
    log_rate += 0.05 * (days.day_of_week == 0) + rng.normal(0, 0.1, 12)[days.month]
    rows = pd.DataFrame(
        {"area": np.repeat(areas, len(days)), "date": np.tile(days, 12), "temp": temp.ravel()}
    )
    counts = rng.poisson(size * np.exp(log_rate) * (days.month > 5)).ravel()
    weather.append(rows)
    deaths.append(rows.loc[rows.index.repeat(counts), ["date", "area"]])

pd.concat(weather).sort_values(["area", "date"]).to_csv("heat/weather.csv", index=False)
rows = pd.concat(deaths).sort_values(["date", "area"])
rows.assign(sex=rng.choice(["F", "M"], len(rows))).to_csv("heat/deaths.csv", index=False)
