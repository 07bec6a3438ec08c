"""Build random parts of the design in ngspice, and count those that work in every corner."""

import random
import re
import subprocess
from pathlib import Path

import kgdet

PARTS = 400
SCATTER = {"bias": 0.0167, "collector": 0.0167, "emitter": 0.0167, "beta": 0.15}
CORNERS = [{"temp": -20, "supply": 11}, {"temp": 70, "supply": 11}, {"temp": 70, "supply": 13}]


def works(values):
    deck = re.sub(r"{{(\w+)}}", lambda m: str(values[m[1]]), Path("amplifier.cir").read_text())
    said = subprocess.run(["ngspice", "-b"], input=deck, capture_output=True, text=True).stdout
    gain, up, down = (float(re.search(rf"{n} = (\S+)", said)[1]) for n in ("gain", "up", "down"))
    return gain >= 18 and up >= 2 and down >= 2


result, rng, good = kgdet.load("amplifier.jsonl"), random.Random(0), 0
for _ in range(PARTS):
    part = {name: result.x[name] * rng.gauss(1, share) for name, share in SCATTER.items()}
    good += all(works(part | corner) for corner in CORNERS)
print(f"{good} of {PARTS} parts work")
