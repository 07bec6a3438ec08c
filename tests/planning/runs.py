"""Runs with a heuristic off, runs in several sittings, and the schedule's states along a run."""

import json
from dataclasses import replace

from kgdet import Optimizer, Strategy
from kgdet.planning.schedule import Schedule


def without(*switches):
    class Changed(Strategy):
        heuristics = replace(Strategy.heuristics, **dict.fromkeys(switches, False))

    return Changed()


def resumed(f, bounds, sittings, journal, **options):
    """Reopen the journal for each of these numbers of evaluations, and return the result."""
    for count in sittings:
        with Optimizer(bounds, journal=journal, **options) as optimizer:
            for _ in range(count):
                optimizer.tell(x := optimizer.ask(), f(x))
            result = optimizer.result()
    return result


def states(journal):
    """Return the schedule as it stood after each point that a model chose."""
    lines = map(json.loads, journal.read_text().splitlines())
    return [Schedule.restored(line["memory"].get("schedule")) for line in lines if "memory" in line]
