"""Print the oldest release of each dependency that pyproject.toml allows, as requirements for pip."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + [line for extra in sys.argv[1:] for line in extras[extra]]:
    bounded = re.fullmatch(r"([\w.\[\],-]+)>=([\d.]+)(,.*)?", requirement)
    if bounded is None:
        sys.exit(f"{requirement} has no lowest version in pyproject.toml.")
    print(f"{bounded[1]}=={bounded[2]}")
