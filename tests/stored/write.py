"""Writes what a release stores, and the answers that it gave, into a folder of fixtures.

    git archive COMMIT | tar -x -C ../release
    PYTHONPATH=../release:$PWD python tests/stored/write.py tests/stored/COMMIT

Never write a folder again: it stands for the files that users have saved.
"""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import optuna
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling.pathwise import draw_matheron_paths

import kgdet
from kgdet.integrations.optuna import KGCPSampler
from tests.stored.write_outputs import arms, batches, folders, responses, study_in

BOUNDS = {
    "width": (1.0, 4.0),
    "gap": kgdet.Real(1e-3, 1.0, log=True),
    "ribs": kgdet.Integer(1, 6),
    "metal": kgdet.Choice(["steel", "brass", None]),
}
OLD_POINT = {"width": 5.0, "gap": 0.1, "ribs": 2, "metal": "brass"}
RULES = ["width + ribs <= 9", "gap * width <= 2"]
WIDE = {"a": (-5.0, 5.0), "b": (0.01, 10.0), "idle": (0.0, 1.0)}

STUDY_FILES = {
    "beam.toml": """budget = 12
seed = 0
n_constraints = 1
data = "old.csv"
input_constraints = ["width + depth <= 12"]

[variables]
width = { low = 1, high = 5 }
depth = { low = 2, high = 9, step = 0.5 }
ribs = { low = 1, high = 4, integer = true }
metal = { options = ["steel", "brass"] }

[simulator]
args = ["sh", "beam.sh"]
templates = ["beam.sh"]
patterns = ['mass = (\\S+)', 'sag = (\\S+)']
timeout = 60

[stop]
patience = 30
""",
    "beam.sh": """awk -v w={{width}} -v d={{depth}} -v n={{ribs}} -v m={{metal}} 'BEGIN {
    if (w > 4.4) exit 3
    printf "mass = %.17g\\nsag = %.17g\\n", w * d + n + (m == "brass"), 20 - w * d * d
}'
""",
    "driver.sh": """awk '$2 == "width" { print 2 * $1, "f"; print 1 - $1, "g" }' "$1" > "$2"\n""",
    "old.csv": "width,depth,ribs,metal,y,g1\n3,8,2,brass,27,-172\n2,2,1,steel,5,12\n",
}
BEAM = {"width": 1.5, "depth": 4.0, "ribs": 2, "metal": "brass"}


def bracket(x):
    if x["width"] > 3.7:
        raise RuntimeError("the mesh folded")
    mass = (x["width"] - 2) ** 2 + np.log10(x["gap"]) ** 2 + x["ribs"] + (x["metal"] == "brass")
    return mass, 2.5 - x["ribs"] * x["width"]


def bowl(x):
    return float(((x - 0.3) ** 2).sum())


def stepped_bounds():
    return BOUNDS | {
        "width": kgdet.Real(1.0, 4.0, step=0.125),
        "mesh": kgdet.Choice(["coarse", "medium", "fine"], ordered=True),
    }


def ripples(x):
    u, v = x["a"] - 1, np.log(x["b"])
    return float(u**2 + v**2 + 3 * (2 - np.cos(3 * u) - np.cos(3 * v)))


def trial_value(trial):
    x, n = trial.suggest_float("x", -1, 1), trial.suggest_int("n", 0, 10, step=2)
    return x**2 + (n - 4) ** 2 + (trial.suggest_categorical("c", ["a", "b"]) == "b")


def facts(result):
    names = ("x", "X", "y", "fun", "nfev", "errors", "message", "constraint_values", "x_model")
    return {name: getattr(result, name) for name in names}


def runs(folder):
    options = {"n_constraints": 1, "seed": 3, "x0": [OLD_POINT], "y0": [(13.0, -7.5)]}
    result = kgdet.minimize(bracket, BOUNDS, 16, journal=folder / "journal.jsonl", **options)
    paper = kgdet.maximize(bowl, [(0, 1)] * 2, 13, seed=1, strategy=kgdet.Strategy.paper("ei"))
    optimizer = kgdet.Optimizer([(0, 1)] * 2, budget=16, seed=2, x0=[[0.5, 0.5]])
    for _ in range(12):
        optimizer.tell(x := optimizer.ask(), bowl(x))
    pending = optimizer.ask()
    answers = {"result": facts(result), "paper_result": facts(paper)}
    answers["optimizer"] = {"pending": pending, "y": optimizer.result().y}
    stored = {"result": result, "paper_result": paper, "optimizer": optimizer, "variables": BOUNDS}
    stored["strategies"] = [kgdet.Strategy(policy="ucb", n_initial=4), kgdet.Strategy.paper()]
    return stored, answers


def samples():
    torch.manual_seed(0)
    X, new = 10 * torch.rand(12, 2, dtype=torch.float64), 10 * torch.rand(3, 2).double()
    return X, X.sin().sum(-1, keepdim=True) + 5, X.sum(-1, keepdim=True), new


def models():
    X, Y, G, new = samples()
    single = kgdet.Kriging(X, Y).fit()
    transforms = Normalize(2), Standardize(1)
    stored = {
        "kriging": single,
        "ensemble": kgdet.Kriging(X, Y, num_samples=4).fit(),
        "noisy": kgdet.Kriging(X, Y, 0 * Y + 0.01, *transforms, trend="linear", nugget="mle").fit(),
        "fixed": kgdet.Kriging(X, Y, theta=0.3, nu=1.5, isotropic=True, prior=False),
        "conditioned": single.condition_on_observations(X[:2] + 0.7, Y[:2]),
    }
    answers = {name: model.marginals(new) for name, model in stored.items()}
    both = ModelListGP(single, kgdet.Kriging(X, G).fit())
    policies = {
        "log_kgcp": kgdet.LogKGCP(single, maximize=False, smoothing=0.1, X_pending=X[:1] + 1),
        "soft_kgcp": kgdet.SoftKGCP(stored["ensemble"]),
        "noisy_kgcp": kgdet.NoisyKGCP(stored["noisy"]),
        "constrained_kgcp": kgdet.LogConstrainedKGCP(both, None, 0, {1: (None, 10.0)}),
    }
    answers |= {name: policy(new.unsqueeze(1)) for name, policy in policies.items()}
    regressor = kgdet.KrigingRegressor(nu=1.5).fit(X.numpy(), Y.numpy().ravel())
    answers["regressor"] = regressor.predict(new.numpy(), return_std=True)
    stored |= policies | {"regressor": regressor, "leave_one_out": single.leave_one_out()}
    stored["state_dicts"] = {name: stored[name].state_dict() for name in ("ensemble", "noisy")}
    return stored, answers | {"X": X, "Y": Y, "new": new}


def studies(folder):
    from tests.integrations.test_ax import run, start

    study = optuna.create_study(sampler=KGCPSampler(seed=0, budget=20))
    study.optimize(trial_value, n_trials=13)
    client = start(kgdet.LogKGCP, options={"smoothing": 0.1})
    bowls = run(client, rounds=1, batch=2)["bowl"].to_numpy()
    client.save_to_json_file(folder / "ax.json")
    return {"study": study}, {"study": [t.value for t in study.trials], "ax": bowls}


# What follows needs a9f04f2 or a later release.


def evaluate(optimizer, f, count):
    for _ in range(count):
        x = optimizer.ask()
        try:
            optimizer.tell(x, f(x))
        except RuntimeError as error:
            optimizer.tell(x, None, error=error)


def journals(folder):
    """Write format 2: a whole run, one that was cut short, and a long one that was cut short."""
    bounds, old = stepped_bounds(), OLD_POINT | {"mesh": "fine"}
    stop = kgdet.Stop(target=-1, patience=50, tolerance=1e-3, seconds=1e9, expected_gain=1e-12)
    options = {"n_constraints": 1, "seed": 4, "input_constraints": RULES, "stop": stop, "x0": [old]}
    cut, whole, long = (folder / f"{name}.jsonl" for name in ("cut", "whole", "long"))
    kgdet.Optimizer(bounds, **options, y0=[(12.0, -7.5)], journal=cut).close()
    options["y0"] = [(13.0, -7.5)]  # which corrects the journal
    with kgdet.Optimizer(bounds, budget=20, **options, journal=cut) as optimizer:
        evaluate(optimizer, bracket, 13)
        optimizer.tell(optimizer.ask(), None, error="no licence")
        optimizer.cancel(optimizer.ask(3)[1])
        pending = {"cut": optimizer.pending}
    result = kgdet.minimize(bracket, bounds, 20, **options, journal=shutil.copy(cut, whole))
    with kgdet.Optimizer(WIDE, budget=140, seed=0, journal=long) as scout:
        evaluate(scout, ripples, 110)
        pending["long"] = scout.ask(2)
    busy = kgdet.Optimizer(bounds, budget=20, **options)
    evaluate(busy, bracket, 14)
    pending["busy_optimizer"] = busy.ask(2)

    results = {path.stem: kgdet.load(path) for path in (cut, whole, long)}
    results |= {"stepped_result": result, "busy_optimizer": busy.result()}
    answers = {name: facts(r) | {"pending": pending.get(name, [])} for name, r in results.items()}
    stored = {"stepped_result": result, "busy_optimizer": busy, "stop": stop}
    return stored | {"loaded_result": results["cut"], "stepped_variables": bounds}, answers


def unfitted(X, Y):
    """Return the models whose state dicts are stored."""
    steep, transforms = -Y.mul(2).exp(), (Normalize(2), Standardize(1))
    return {
        "quadratic": kgdet.Kriging(X, Y, trend="quadratic", nu=float("inf"), nugget=1e-6),
        "batched": kgdet.Kriging(X.expand(2, -1, -1), torch.stack([Y, Y**2])),
        "warped": kgdet.AdaptiveKriging(X, steep),
        "warped_down": kgdet.AdaptiveKriging(X, -steep, None, *transforms, maximize=False),
        "warped_ensemble": kgdet.AdaptiveKriging(X, steep, num_samples=3),
        "unwarped": kgdet.AdaptiveKriging(X, (X[:, :1] - X[:, 1:]).div(3).sin(), warp=False),
        "adaptive_noisy": kgdet.AdaptiveKriging(X, Y, 0 * Y + 0.01),
    }


def more_models():
    X, Y, G, new = samples()
    stored = {name: model.fit() for name, model in unfitted(X, Y).items()}
    state_dicts = {name: model.state_dict() for name, model in stored.items()}
    warped, single, pending = stored["warped"], kgdet.Kriging(X, Y).fit(), X[:2] + 1
    stored |= {
        "unfitted": kgdet.Kriging(X, Y),
        "warped_conditioned": warped.condition_on_observations(X[:2] + 0.7, -Y[:2].mul(2).exp()),
        "latent": stored["warped_down"].latent,
    }
    answers = {name: model.marginals(new) for name, model in stored.items()}
    stored["model_list"] = both = ModelListGP(warped, kgdet.Kriging(X, G.sin()).fit())
    answers["model_list"] = both.posterior(new).mean
    policies = {
        "kgcp": kgdet.KGCP(single, 6.0),
        "decrement": kgdet.ExpectedDecrement(stored["warped_down"], maximize=False),
        "warped_kgcp": kgdet.LogKGCP(stored["warped_ensemble"]),
        "sharp_kgcp": kgdet.SoftKGCP(single, k=30.0),
        "norm_kgcp": kgdet.NormKGCP(single, a=-5),
        "alternating": kgdet.AlternatingKGCP(warped, every=3, remaining=9),
        "exploiting": kgdet.AlternatingKGCP(single, 4.0, remaining=2),
        "baseline_kgcp": kgdet.NoisyKGCP(stored["adaptive_noisy"], X[:6]),
        "penalised_kgcp": kgdet.LogConstrainedKGCP(both, None, 0, {1: (-0.5, 0.5)}, penalty=2.0),
    }
    for name, policy in policies.items():
        policy.set_X_pending(pending)
        answers[name] = policy(new.unsqueeze(1))
    with torch.no_grad():
        stored["posterior"] = posterior = single.posterior(new)  # a warped one does not pickle
        answers["posterior"] = posterior.mean, posterior.variance
        paths = draw_matheron_paths(warped, torch.Size([2]))
        answers["paths"] = paths(new)
    answers["warped_leave_one_out"] = stored["warped_leave_one_out"] = warped.leave_one_out()
    return stored | policies | {"paths": paths, "more_states": state_dicts}, answers


def experiments():
    f = kgdet.problems.Branin()
    options = {"policies": ("kgcp", "ei"), "replicates": 3, "track_model": True, "seed": 0}
    found = kgdet.experiment(f, f.bounds, 12, optimum=f.optimum, progress=False, **options)
    answers = {name: getattr(found, name) for name in ("X", "y", "model_y", "optimum")}
    return {"experiment": found, "problem": f}, {"experiment": answers}


def programs(folder):
    """Write a study with its journal and runs, and pickles as text, whose paths can be changed."""
    with study_in(folder, "beam", STUDY_FILES):
        command_line = [sys.executable, "-m", "kgdet"]
        subprocess.run([*command_line, "run", "beam.toml"], check=True)
        subprocess.run([*command_line, "export", "beam.toml", "export.csv"], check=True)
        patterns, options = [r"mass = (\S+)", r"sag = (\S+)"], {"folder": "calls", "timeout": 60}
        command = kgdet.Command(
            ["sh", "beam.sh"], templates=["beam.sh"], patterns=patterns, **options
        )
        driver = kgdet.DakotaDriver(
            ["sh", "driver.sh"], n_constraints=1, files=["driver.sh"], **options
        )
        answers = {"command": command(BEAM), "dakota": driver(BEAM)}
        shutil.rmtree("calls")
        for name, program in (("command", command), ("dakota", driver)):
            data = pickle.dumps(program, protocol=0)
            Path(f"{name}.pickle").write_bytes(data.replace(shutil.which("sh").encode(), b"sh"))
    return {}, answers | {"beam": facts(kgdet.load(folder / "beam" / "beam.jsonl"))}


def main(folder):
    folder.mkdir()
    parts, answers = [runs(folder), models(), studies(folder)], {}
    if hasattr(kgdet, "load"):
        parts += [journals(folder), more_models(), experiments(), programs(folder)]
    if hasattr(kgdet, "qAlternatingKGCP"):
        X, Y, _, new = samples()
        parts += [responses(folder, facts), batches(X, Y, new), arms(), folders(folder, facts)]
    for stored, more in parts:
        answers |= more
        for name, value in stored.items():
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    (folder / "answers.json").write_text(json.dumps(answers, default=lambda array: array.tolist()))
    for lock in folder.rglob("*.lock"):
        lock.unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
