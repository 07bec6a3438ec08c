"""Size an LC low-pass filter with ngspice as the simulator.

The filter feeds a 50 Ω load. It should reject as much as it can at 100 kHz, while its gain varies
by no more than 1 dB up to 10 kHz. Theory knows the answer: Chebyshev's filter, with 39.11 dB.

    apt-get install ngspice
    python examples/lowpass_filter.py

Stop it with Ctrl-C and run it again, and it goes on from lowpass_filter.jsonl.
"""

import math
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import kgdet

BOUNDS = {
    "henries": kgdet.Real(1e-4, 1e-2, log=True),
    "farads": kgdet.Real(1e-8, 1e-5, log=True),
}
LOAD_OHMS, PASS_HZ, STOP_HZ, RIPPLE_DB = 50, 10e3, 100e3, 1.0

NETLIST = """LC low-pass filter
V1 in 0 dc 0 ac 1
L1 in out {henries}
C1 out 0 {farads}
R1 out 0 {load}
.control
ac dec 100 10 {stop}
wrdata gain.txt vdb(out)
quit
.endc
.end
"""


def simulate(x: dict[str, float], seconds: float = 60) -> tuple[float, float]:
    """Return the rejection in dB, and a constraint that is at most 0 if the ripple is allowed.

    A time-out or a crash of ngspice raises, and kgdet records that as a failure.
    """
    # Each call has a folder of its own, since several run at once.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "filter.cir").write_text(NETLIST.format(**x, load=LOAD_OHMS, stop=STOP_HZ))
        command = ["ngspice", "-b", "filter.cir"]
        subprocess.run(command, cwd=folder, timeout=seconds, check=True, capture_output=True)
        hertz, gain = np.loadtxt(Path(folder, "gain.txt"), unpack=True)
    ripple = np.ptp(gain[hertz < PASS_HZ * 1.001])
    return -gain[-1], math.log(ripple / RIPPLE_DB)


def design(journal: str | Path = "lowpass_filter.jsonl", budget: int = 50) -> "kgdet.Result":
    return kgdet.maximize(
        simulate, BOUNDS, budget, n_constraints=1, workers=2, journal=journal, seed=0
    )


if __name__ == "__main__":
    if shutil.which("ngspice") is None:
        raise SystemExit("This example needs ngspice on the PATH: apt-get install ngspice")
    print(design())
