"""Optimise the paper's truss, and save a picture of it: `python -m kgdet.demo`."""

import argparse
from collections.abc import Sequence

from kgdet import plots
from kgdet.loop.driver import maximize
from kgdet.problems.truss import CAVEAT, Truss

_PICTURE = "truss.png"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m kgdet.demo", description=__doc__)
    parser.add_argument("--budget", type=int, default=250, help="evaluations (default: 250)")
    parser.add_argument("--seed", type=int, default=0, help="chooses the run (default: 0)")
    options = parser.parse_args(arguments)
    if options.budget < 1 or options.seed < 0:
        parser.error("give a budget of 1 or more, and a seed of 0 or more")

    print(f"Shaping a truss to keep vibration from its tip, in {options.budget} simulations.")
    truss = Truss()
    result = maximize(truss, truss.bounds, options.budget, seed=options.seed, progress=True)
    if not result.success:
        raise SystemExit(result.message)

    print("\nnode   dx (m)   dy (m)")
    for node, (dx, dy) in enumerate(result.x.reshape(-1, 2), 8):
        print(f"{node:4d} {dx:+8.3f} {dy:+8.3f}")
    print(f"\nGain: {result.fun:.2f} dB over the plain truss, after {result.nfev} simulations.")
    print(CAVEAT)
    plots.truss(result).savefig(_PICTURE, dpi=110)
    print(f"Saved {_PICTURE}.")


if __name__ == "__main__":
    main()
