"""Writes what a release stores, and the answers that it gave, into a folder of fixtures.

    git archive COMMIT | tar -x -C ../release
    PYTHONPATH=../release python tests/stored/write.py tests/stored/COMMIT

Never write a folder again: it stands for the files that users have saved.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import optuna
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize

import kgdet
from kgdet.integrations.optuna import KGCPSampler

BOUNDS = {
    "width": (1.0, 4.0),
    "gap": kgdet.Real(1e-3, 1.0, log=True),
    "ribs": kgdet.Integer(1, 6),
    "metal": kgdet.Choice(["steel", "brass", None]),
}
OLD_POINT = {"width": 5.0, "gap": 0.1, "ribs": 2, "metal": "brass"}


def bracket(x):
    if x["width"] > 3.7:
        raise RuntimeError("the mesh folded")
    mass = (x["width"] - 2) ** 2 + np.log10(x["gap"]) ** 2 + x["ribs"] + (x["metal"] == "brass")
    return mass, 2.5 - x["ribs"] * x["width"]


def bowl(x):
    return float(((x - 0.3) ** 2).sum())


def trial_value(trial):
    x, n = trial.suggest_float("x", -1, 1), trial.suggest_int("n", 0, 10, step=2)
    return x**2 + (n - 4) ** 2 + (trial.suggest_categorical("c", ["a", "b"]) == "b")


def runs(folder):
    options = {"n_constraints": 1, "seed": 3, "x0": [OLD_POINT], "y0": [(13.0, -7.5)]}
    result = kgdet.minimize(bracket, BOUNDS, 16, journal=folder / "journal.jsonl", **options)
    (folder / "journal.jsonl.lock").unlink(missing_ok=True)
    paper = kgdet.maximize(bowl, [(0, 1)] * 2, 13, seed=1, strategy=kgdet.Strategy.paper("ei"))
    optimizer = kgdet.Optimizer([(0, 1)] * 2, budget=16, seed=2, x0=[[0.5, 0.5]])
    for _ in range(12):
        optimizer.tell(x := optimizer.ask(), bowl(x))
    pending = optimizer.ask()
    answers = {
        name: {
            "x": r.x,
            "X": r.X,
            "y": r.y,
            "fun": r.fun,
            "nfev": r.nfev,
            "errors": r.errors,
            "message": r.message,
            "constraint_values": r.constraint_values,
            "x_model": r.x_model,
        }
        for name, r in {"result": result, "paper_result": paper}.items()
    }
    answers["optimizer"] = {"pending": pending, "y": optimizer.result().y}
    stored = {"result": result, "paper_result": paper, "optimizer": optimizer, "variables": BOUNDS}
    stored["strategies"] = [kgdet.Strategy(policy="ucb", n_initial=4), kgdet.Strategy.paper()]
    return stored, answers


def models():
    torch.manual_seed(0)
    X, new = 10 * torch.rand(12, 2, dtype=torch.float64), 10 * torch.rand(3, 2).double()
    Y, G = X.sin().sum(-1, keepdim=True) + 5, X.sum(-1, keepdim=True)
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


def main(folder):
    answers = {}
    for stored, more in (runs(folder), models(), studies(folder)):
        answers |= more
        for name, value in stored.items():
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    (folder / "answers.json").write_text(json.dumps(answers, default=lambda array: array.tolist()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
