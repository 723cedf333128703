"""Draws the tutorial's pictures from the simulated example. Run it in this folder."""

import sccsformula as sf

DATA = "../examples/vaccine.csv"

windows = sf.fit("event ~ age(6) + expo(0:14, 15:28) | case(id)", DATA)
windows.plot().figure.savefig("forest.png", dpi=80)
smooth = sf.fit("event ~ age(spline=4) + expo(0:56, spline=8) | case(id)", DATA)
smooth.plot_curve("expo").figure.savefig("curve.png", dpi=80)

TABLES = {"vac": "../examples/registry/doses.csv", "dx": "../examples/registry/diagnoses.csv"}
BRAND_BY_DOSE = """dx$date ~ calendar(quarter) + expo(vac$date, 1:28, by=vac$brand, by_dose=true)
    | case(id) + obs(start, min(end, death)) + within(2020-12-01, 2021-12-31)
    + where(dx$code == "carditis")"""
registry = sf.fit(BRAND_BY_DOSE, "../examples/registry/people.csv", TABLES)
registry.plot().figure.savefig("registry-forest.png", dpi=80)
