"""An amplifier and a filter in ngspice, and a cantilever in CalculiX.

The first and the last take arrays, and then solve all those parts in one deck.
"""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

LENGTH, COLUMNS = 200.0, 6  # of the cantilever: mm, and its elements


def _ngspice(lines: list[str], commands: list[str]) -> str:
    deck = ["* deck", *lines, ".control", "set numdgt = 12", *commands, "quit", ".endc", ".end"]
    run = subprocess.run(["ngspice", "-b"], input="\n".join(deck), capture_output=True, text=True)
    return run.stdout


def _printed(text: str, prefix: str, count: int) -> np.ndarray:
    """Read the numbered vectors of `print all`, as complex numbers."""
    found = re.findall(rf"^{prefix}(\d+)\S* = ([^,\s]+),?(\S*)", text, re.M)
    values = {int(i): complex(float(real), float(imag or 0)) for i, real, imag in found}
    return np.array([values[i] for i in range(count)])


def amplifier(x: dict) -> dict:
    """A common emitter: its supply current in mA, gain at 10 kHz in dB, and swing in V."""
    given = {"vcc": 12.0, "beta": 200.0} | x
    names = "r1", "r2", "rc", "re", "vcc", "beta"
    parts = np.broadcast_arrays(*(np.atleast_1d(given[name]) for name in names))
    lines = [f".temp {x.get('temp', 27)}", "vin in 0 dc 0 ac 1", "rg in 0 1"]
    for i, (r1, r2, rc, emitter, vcc, beta) in enumerate(zip(*parts, strict=True)):
        lines += [f".model n{i} npn(bf={beta} is=1e-14 vaf=80 xtb=1.5)", f"vs{i} s{i} 0 {vcc}"]
        lines += [f"ra{i} s{i} b{i} {r1}", f"rb{i} b{i} 0 {r2}", f"rc{i} s{i} c{i} {rc}"]
        lines += [f"re{i} e{i} 0 {emitter}", f"q{i} c{i} b{i} e{i} n{i}", f"rs{i} in k{i} 600"]
        lines += [f"ci{i} k{i} b{i} 10u", f"co{i} c{i} o{i} 10u", f"rl{i} o{i} 0 20k"]
    text = _ngspice(lines, ["op", "print all", "echo SWEEP", "ac lin 1 10k 10k", "print all"])
    (bias, sweep), n = text.split("SWEEP"), len(parts[0])
    collector, emitter = (_printed(bias, node, n).real for node in "ce")
    found = {"current": -1e3 * _printed(bias, "vs", n).real}
    found["gain"] = 20 * np.log10(np.abs(_printed(sweep, "o", n)))
    found |= {"up": parts[4] - collector, "down": collector - emitter}
    return {name: value if n > 1 else float(value[0]) for name, value in found.items()}


def ladder(x: dict) -> dict:
    """A fourth-order LC low-pass: its gain in dB up to 10 kHz, and at 30 kHz."""
    lines = ["vin in 0 dc 0 ac 1", "rs in a 50", f"l1 a b {x['l1']}m", f"c1 b 0 {x['c1']}u"]
    lines += [f"l2 b o {x['l2']}m", f"c2 o 0 {x['c2']}u", f"rl o 0 {x['load']}"]
    text = _ngspice(lines, ["ac lin 60 500 30k", "print vdb(o)"])
    gain = np.array(re.findall(r"^\d+\t\S+\t(\S+)", text, re.M), dtype=float)
    gain -= 20 * np.log10(x["load"] / (50 + x["load"]))
    return {"passband": gain[:20], "stopband": gain[-1]}


# Each is a list of forces: how far along, the direction, and N.
LOADS = {
    "tip": [(1.0, 2, -1000)],
    "middle": [(0.5, 2, -2600)],
    "pull": [(1.0, 1, 16000), (1.0, 2, -400)],
    "snow": [(k / 6, 2, -340) for k in range(1, 7)],
    "prop": [(1.0, 2, 1300), (0.5, 2, -2000)],
}


def cantilever(x: dict) -> dict:
    """A tapered steel plate: its mass in g, its sag in mm, and each element's stress in MPa."""
    given = {"thickness": 5.0, "force": 1.0, "case": "tip"} | x
    names = "wall", "middle", "tip", "thickness", "force"
    parts = np.column_stack(np.broadcast_arrays(*(np.atleast_1d(given[name]) for name in names)))
    along, row = np.linspace(0, 1, 2 * COLUMNS + 1), 2 * COLUMNS + 1
    nodes, elements, sections, loads, walls, tips = [], [], [], [], [], []
    for p, (*heights, thickness, force) in enumerate(parts):
        first = 1 + 3 * row * p
        for level, i in np.ndindex(3, row):
            y = (level - 1) * np.interp(along[i], [0, 0.5, 1], heights) / 2
            nodes.append(f"{first + level * row + i}, {LENGTH * along[i]:.8f}, {y:.8f}, 0")
        elements.append(f"*ELEMENT, TYPE=CPS8R, ELSET=P{p}")
        corners = np.array([0, 2, 2 * row + 2, 2 * row, 1, row + 2, 2 * row + 1, row])
        for e in range(COLUMNS):
            elements.append(", ".join(map(str, [p * COLUMNS + e + 1, *(first + 2 * e + corners)])))
        sections += [f"*SOLID SECTION, ELSET=P{p}, MATERIAL=STEEL", f"{thickness:.8f}"]
        walls += [f"{first + level * row}, 1, 2" for level in range(3)]
        tips.append(str(first + 2 * row - 1))
        for place, direction, size in LOADS[given["case"]]:
            node = first + row + round(place * 2 * COLUMNS)
            loads.append(f"{node}, {direction}, {force * size:.6f}")
    deck = ["*NODE", *nodes, *elements, "*NSET, NSET=TIP", *tips, "*ELSET, ELSET=ALL, GENERATE"]
    deck += [f"1, {COLUMNS * len(parts)}", "*MATERIAL, NAME=STEEL", "*ELASTIC", "210000, 0.3"]
    deck += [*sections, "*BOUNDARY", *walls, "*STEP", "*STATIC", "*CLOAD", *loads]
    deck += ["*NODE PRINT, NSET=TIP", "U", "*EL PRINT, ELSET=ALL", "S", "*END STEP", ""]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "plate.inp").write_text("\n".join(deck))
        subprocess.run(["ccx", "plate"], cwd=folder, capture_output=True, check=True)
        moves, stresses = Path(folder, "plate.dat").read_text().split("stresses")
    sag = -np.array(re.findall(r"^ +\d+ +\S+ +(\S+)", moves, re.M), dtype=float)
    along_it = np.array(re.findall(r"^ +\d+ +\d+ +(\S+)", stresses, re.M), dtype=float)
    found = {"mass": 7.85e-3 * LENGTH * parts[:, 3] * (parts[:, :3] @ [0.25, 0.5, 0.25])}
    found |= {"sag": sag, "stress": np.abs(along_it).reshape(len(parts), COLUMNS, -1).max(axis=2)}
    return {name: value if len(parts) > 1 else value[0] for name, value in found.items()}
