"""Draws the plots of network.md. Run it in docs/examples."""

import sccsformula as sf

FORMULA = "dx$day ~ age(cuts=[181]) + expo(vaccine, 1:28) | case(id)"
sites = {
    site: (f"network/{site}/people.csv", {"dx": f"network/{site}/diagnoses.csv"})
    for site in ("north", "south", "island")
}
screen = sf.screen(FORMULA, *sites["north"], each="dx$code")
fits = {site: sf.fit(FORMULA + ' + where(dx$code == "neuritis")', *given) for site, given in sites.items()}
results = {
    "calibration": sf.calibrate(screen, 'code != "neuritis"'),
    "pooled": sf.pool(fits, method="likelihood"),
}
for name, result in results.items():
    result.plot().figure.savefig(f"../images/{name}.png", dpi=100, bbox_inches="tight")
