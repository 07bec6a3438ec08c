"""The part of `write.py` that needs 3c25995 or later: named outputs, and folders with records."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from contextlib import chdir, contextmanager, suppress
from pathlib import Path

import numpy as np
import optuna
import torch

import kgdet
from kgdet.integrations.optuna import KGCPSampler

HOME = Path("/STUDY")  # a path that tells nothing of the machine, since failures quote it
DECAY = {"size": (0.5, 2.0), "rate": (0.1, 2.0)}
TIMES = np.array([0.0, 0.5, 1.0, 2.0])
MEASURED = 1.3 * np.exp(-0.7 * TIMES)
FIT = {"objective": "sum((curve - measured)**2)", "constraints": ["peak <= 1.25"]}
FRONT = {"objective": ["peak", "-sum(curve)"]}

VARIABLES = "[variables]\nsize = { low = 0.5, high = 2 }\nrate = { low = 0.1, high = 2 }\n"
SOLVER = """awk -v s={{size:.4f}} -v r={{rate}} 'BEGIN {
    if (r > 1.8) exit 3
    printf "start = %.17g\\npeak = %.17g\\n", s / 2, s
    for (t = 0; t <= 2; t += 0.25) printf "%g %.17g\\n", t, s * exp(-r * t) > "curve.txt"
}'
"""
STUDIES = {
    "decay": {
        "decay.toml": f"""budget = 8
seed = 0
objective = "{FIT["objective"]}"
constraints = {FIT["constraints"]}

{VARIABLES}
[simulator]
args = ["sh", "decay.sh"]
templates = ["decay.sh"]
files = ["test.csv"]

[outputs]
peak = {{ pattern = 'start = (\\S+)' }}
curve = {{ file = "curve.txt", column = 2, along = 1, at = "time" }}
time = {{ file = "test.csv", column = "t", fixed = true }}
measured = {{ file = "test.csv", column = "v", fixed = true }}
""",
        "decay.sh": SOLVER,
        "test.csv": "t,v\n" + "".join(f"{t},{v}\n" for t, v in zip(TIMES, MEASURED, strict=True)),
    },
    "queued": {
        "queued.toml": f"""budget = 3
seed = 0
workers = 2

{VARIABLES}
[simulator]
args = ["./solve.sh", "{{{{size}}}}", "{{{{rate}}}}"]
slurm = ["--time=5"]
""",
        "solve.sh": """#!/bin/sh
while test -e ../../hold; do sleep 0.1; done
awk "BEGIN { print ($1 - 1)^2 + $2 }"
""",
    },
    "driven": {
        "driven.toml": """budget = 4
seed = 0
objective = "mass"

[variables]
width = { low = 1, high = 5 }
ribs = { low = 1, high = 4, integer = true }

[simulator]
interface = "dakota"
args = ["sh", "driver.sh"]
files = ["driver.sh"]
responses = ["mass", "sag"]
""",
        "driver.sh": "awk 'NR == 2 { w = $1 } NR == 3 { print w + 10 * $1, 1 / w }' $1 > $2\n",
    },
}


def decay(x):
    if x["rate"] > 1.8:
        raise RuntimeError("the steps diverged")
    curve = x["size"] * np.exp(-x["rate"] * TIMES)
    return {"curve": curve, "measured": MEASURED, "peak": curve[0], "solver": "RK4"}


def largest_error(out):
    return np.abs(out["curve"] - out["measured"]).max()


def two_values(trial):
    x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
    return x + y**2, 1 - x + y**2


def columns(X, Y):
    """Return the models of several columns, whose state dicts are stored."""
    both = torch.cat([Y, -Y.mul(2).exp()], dim=-1)
    return {"columns": kgdet.Kriging(X, both), "warped_columns": kgdet.AdaptiveKriging(X, both)}


def responses(folder, facts):
    """Write format 3: formulas that changed, a function, a front, and an outage."""
    paths = {name: folder / f"{name}.jsonl" for name in ("scored", "function", "front", "outage")}
    kgdet.minimize(decay, DECAY, 11, objective="peak", seed=0, journal=paths["scored"])
    fit = kgdet.minimize(decay, DECAY, 14, **FIT, journal=paths["scored"])
    kgdet.minimize(decay, DECAY, 12, objective=largest_error, seed=1, journal=paths["function"])
    front = kgdet.minimize(decay, DECAY, 13, **FRONT, seed=2, journal=paths["front"])
    answered = iter(range(11))
    options = {"seed": 3, "journal": paths["outage"], **FIT}
    outage = kgdet.minimize(lambda x: (next(answered), decay(x))[1], DECAY, 40, **options)
    assert "outage" in outage.message
    optimizer = kgdet.Optimizer(DECAY, budget=14, x0=fit, seed=4, **FIT)
    stored = {"fit_result": fit, "front_result": front, "outage_result": outage}
    results = stored | {name: kgdet.load(path) for name, path in paths.items()}
    answers = {name: facts(r) | {"outputs": r.outputs} for name, r in results.items()}
    answers["fit_optimizer"] = {"pending": optimizer.ask(2)}
    return stored | {"fit_optimizer": optimizer}, answers


def batches(X, Y, new):
    stored = {name: model.fit() for name, model in columns(X, Y).items()}
    answers = {name: model.posterior(new).mean for name, model in stored.items()}
    stored["column_states"] = {name: model.state_dict() for name, model in stored.items()}
    warped = kgdet.AdaptiveKriging(X, -Y.mul(2).exp()).fit()
    stored["batch_kgcp"] = policy = kgdet.qAlternatingKGCP(warped, X_pending=X[:1] + 1, every=None)
    with torch.no_grad():
        answers["batch_kgcp"] = policy(new.unsqueeze(0))
        for name, model in (("warped_posterior", warped), ("column_posterior", stored["columns"])):
            with suppress(pickle.PicklingError, AttributeError, TypeError):  # nobody has those
                pickle.dumps(posterior := model.posterior(new))
                stored[name], answers[name] = posterior, posterior.mean
    return stored, answers


def arms():
    study = optuna.create_study(sampler=KGCPSampler(seed=0), directions=["minimize"] * 2)
    study.optimize(two_values, n_trials=12)
    policies = {"ours": kgdet.Arm("alternating", model="adaptive"), "ei": "ei"}
    options = {"policies": policies, "replicates": 2, "seed": 0, "progress": False}
    found = kgdet.experiment(kgdet.problems.Branin(), None, 12, **options)
    answers = {"front_study": [trial.values for trial in study.trials], "arms": found.y}
    return {"front_study": study, "arms": found, "arm": policies["ours"]}, answers


@contextmanager
def study_in(folder, name, files=None):
    """Work on a study, and then keep all its files."""
    HOME.mkdir()
    try:
        with chdir(HOME):
            for each, text in (files or STUDIES[name]).items():
                Path(each).write_text(text)
                Path(each).chmod(0o755 if text.startswith("#!") else 0o644)
            yield [sys.executable, "-m", "kgdet", "run", f"{name}.toml"]
        shutil.copytree(HOME, folder / name)
    finally:
        shutil.rmtree(HOME)


def replace_in(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def folders(folder, facts):
    """Write studies: with fixed outputs and a mended pattern, a driver, and jobs left open."""
    from benchmarks.studies.cluster import running_cluster

    with study_in(folder, "decay") as run:
        subprocess.run(run, check=True)
        replace_in("decay.toml", "start =", "peak =")
        replace_in("decay.toml", "budget = 8", "budget = 10")
        subprocess.run(run, check=True)
        subprocess.run([*run[:3], "export", "decay.toml", "export.csv"], check=True)
        outputs = {"curve": {"file": "curve.txt", "column": 2}, "peak": {"pattern": r"k = (\S+)"}}
        command = kgdet.Command(["sh", "decay.sh"], templates=["decay.sh"], outputs=outputs)
        Path("command.pickle").write_bytes(pickle.dumps(command, protocol=0))
    with study_in(folder, "driven") as run:
        subprocess.run(run, check=True)
        options = {"responses": ["mass", "sag"], "order": ["width", "ribs"], "files": ["driver.sh"]}
        driver = kgdet.DakotaDriver(["sh", "driver.sh"], **options)
        Path("dakota.pickle").write_bytes(pickle.dumps(driver, protocol=0))
    with running_cluster() as cluster, study_in(folder, "queued") as run:
        subprocess.run(run, check=True)
        replace_in("queued.toml", "budget = 3", "budget = 5")
        Path("hold").touch()
        with subprocess.Popen(run) as process:
            while len([*Path().glob("runs/*/.kgdet/started")]) < 5:
                time.sleep(0.1)
            os.kill(process.pid, signal.SIGKILL)
        Path("hold").unlink()
        cluster.wait_for("", "squeue", "--noheader")
    return {}, {name: facts(kgdet.load(folder / name / f"{name}.jsonl")) for name in STUDIES}
