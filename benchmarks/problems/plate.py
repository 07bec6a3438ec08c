"""A tapered steel plate in CalculiX, meshed anew for each design.

Run as a module, it stores the smooth function behind it: a cubic in logarithms, through many runs.
"""

import json
import re
import subprocess
import tempfile
import zlib
from functools import cache
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

from benchmarks.common.harness import RESULTS, latin_hypercube

BOUNDS = [(20.0, 60.0), (15.0, 50.0), (8.0, 30.0)]  # its height at the wall, half-way and the tip
LENGTH, LOAD, ROWS = 200.0, 1000.0, 3  # mm, N, and the elements over its height
USUAL_HEIGHT, USUAL_SAG = 30.0, 0.6
FIT, RUNS = RESULTS / "plate.json", 1000


def mesh(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and triangles. As with a real mesher, any change of shape gives other ones."""
    rng = np.random.default_rng(zlib.crc32(np.asarray(heights, dtype=float).tobytes()))
    columns, rows = round(LENGTH * ROWS / np.mean(heights)), ROWS
    grid = np.stack(np.meshgrid(np.arange(columns + 1.0), np.arange(rows + 1.0)), -1).reshape(-1, 2)
    grid += rng.uniform(-0.3, 0.3, grid.shape) * ((grid > 0) & (grid < [columns, rows]))
    along, up = (grid / [columns, rows]).T
    nodes = np.column_stack([LENGTH * along, (up - 0.5) * np.interp(along, [0, 0.5, 1], heights)])
    return nodes, Delaunay(grid).simplices


def sag(heights: np.ndarray) -> float:
    nodes, triangles = mesh(heights)
    wall, tip = (np.flatnonzero(nodes[:, 0] == end) + 1 for end in (0, LENGTH))
    deck = [
        "*NODE",
        *(f"{i}, {x:.6f}, {y:.6f}, 0" for i, (x, y) in enumerate(nodes, 1)),
        "*ELEMENT, TYPE=CPS3, ELSET=PLATE",
        *(f"{i}, {a}, {b}, {c}" for i, (a, b, c) in enumerate(triangles + 1, 1)),
        *("*NSET, NSET=WALL", *map(str, wall), "*NSET, NSET=TIP", *map(str, tip)),
        *("*MATERIAL, NAME=STEEL", "*ELASTIC", "210000, 0.3"),
        *("*SOLID SECTION, ELSET=PLATE, MATERIAL=STEEL", "5", "*BOUNDARY", "WALL, 1, 2"),
        *("*STEP", "*STATIC", "*CLOAD", f"TIP, 2, {-LOAD / len(tip):.6f}"),
        *("*NODE PRINT, NSET=TIP", "U", "*END STEP", ""),
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "plate.inp").write_text("\n".join(deck))
        subprocess.run(["ccx", "plate"], cwd=folder, capture_output=True, check=True)
        printed = Path(folder, "plate.dat").read_text()
    return -float(np.mean([*map(float, re.findall(r"^ +\d+ +\S+ +(\S+)", printed, re.M))]))


def cost(heights: np.ndarray, sag: float) -> float:
    """Weigh the mass against the sag."""
    return float(np.dot(heights, [0.25, 0.5, 0.25]) / USUAL_HEIGHT + sag / USUAL_SAG)


def rough(heights: np.ndarray) -> float:
    return cost(heights, sag(heights))


def smooth(heights: np.ndarray) -> float:
    return cost(heights, np.exp(_terms(heights) @ _fit()["coefficients"]))


def noise(heights: np.ndarray) -> float:
    """Return the deviation of the cost about the smooth one."""
    return _fit()["scatter"] * (smooth(heights) - cost(heights, 0.0))


def _terms(heights: np.ndarray) -> np.ndarray:
    factors = [1.0, *np.log(heights / np.sqrt(np.prod(BOUNDS, axis=1)))]
    return np.prod([*combinations_with_replacement(factors, 3)], axis=1)


@cache
def _fit() -> dict:
    return json.loads(FIT.read_text())


def main() -> None:
    designs = latin_hypercube(BOUNDS, 0, RUNS)
    logs = np.log([*map(sag, designs)])
    coefficients, (misfit,), *_ = np.linalg.lstsq([*map(_terms, designs)], logs)
    fit = {
        "coefficients": coefficients.round(7).tolist(),
        "scatter": round((misfit / RUNS) ** 0.5, 5),
    }
    FIT.write_text(json.dumps(fit) + "\n")


if __name__ == "__main__":
    main()
