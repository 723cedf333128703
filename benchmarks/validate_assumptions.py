"""Repeat the simulations of Farrington and Hocine (2009) and Whitaker et al. (2018).

python -m benchmarks.validate_assumptions [--scale 5] [--only bias power readings whitaker size]
"""

import argparse

from benchmarks.assumption_tables import farrington_hocine, readings, size, whitaker
from benchmarks.sizes import sized

PARTS = {
    "bias": lambda scale, workers: farrington_hocine.print_bias(scale),
    "power": farrington_hocine.print_power,
    "readings": lambda scale, workers: readings.print_readings(),
    "whitaker": whitaker.print_tables,
    "size": size.print_size,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--scale", type=float, default=sized(1.0, 0.01), help="multiplies the runs and the pairs"
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--workers", type=int, help="processes; all cores by default")
    options = parser.parse_args()
    for part in options.only:
        PARTS[part](options.scale, options.workers)


if __name__ == "__main__":
    main()
