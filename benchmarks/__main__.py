"""python -m benchmarks [NAME ...]"""

import importlib
import sys

from benchmarks.measure import DATA, HEADING

NAMES = (
    "kernels",
    "corrections",
    "retest",
    "memory",
    "startup",
    "permutations",
    "tbss",
    "tracking",
    "bundles",
    "optic",
    "asymmetry",
    "trust",
    "costs",
    "database",
    "calibration",
)

if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(f"The benchmarks need the real test data in {DATA}.")
    print(HEADING)
    for name in sys.argv[1:] or NAMES:
        for row in importlib.import_module(f"benchmarks.{name}").run():
            print(row, flush=True)
