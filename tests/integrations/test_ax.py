"""A real Ax Client on Kriging and KGCP."""

import subprocess
import sys

import numpy as np
import pytest
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec
from botorch.exceptions import UnsupportedError
from scipy.spatial.distance import pdist

from kgdet import (
    KGCP,
    AdaptiveKriging,
    AlternatingKGCP,
    ExpectedDecrement,
    Kriging,
    LogConstrainedKGCP,
    LogKGCP,
    NoisyKGCP,
    NormKGCP,
    SoftKGCP,
    qAlternatingKGCP,
)
from kgdet.integrations.ax import generation_strategy
from tests.integrations.models import points

# Ax predicts at the training points, where a list of exact models has no variance to show.
pytestmark = pytest.mark.filterwarnings("ignore:Negative variance values detected")

START = (4 * points(8, seed=3) - 2).tolist()
PLANE = [RangeParameterConfig(name=name, bounds=(-2, 2), parameter_type="float") for name in "xy"]
QUICK = {"num_restarts": 3, "raw_samples": 128, "options": {"maxiter": 25}}


def metrics(x, y):
    bowl = np.log1p((x - 0.6) ** 2 + 2 * (y + 0.3) ** 2)
    return {"bowl": bowl, "dome": -bowl, "total": x + y}


BEST_OF_START = min(metrics(x, y)["bowl"] for x, y in START)


def start(
    acquisition,
    objective="-bowl",
    constraints=None,
    *,
    model=None,
    options=None,
    effort=QUICK,
    sem=None,
    more=(),
):
    """Return a Client that holds the start design, and goes on with this acquisition class."""
    client = Client(random_seed=0)
    client.configure_experiment(parameters=[*PLANE, *more])
    client.configure_optimization(objective=objective, outcome_constraints=constraints)
    config = ModelConfig(**{"botorch_model_class": Kriging} | (model or {}))
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs={
            "surrogate_spec": SurrogateSpec(model_configs=[config]),
            "botorch_acqf_class": acquisition,
            "botorch_acqf_options": options,
        },
        generator_gen_kwargs={"model_gen_options": {"optimizer_kwargs": effort}} if effort else {},
    )
    node = GenerationNode(name="kgcp", generator_specs=[spec])
    client.set_generation_strategy(GenerationStrategy(nodes=[node]))
    for i, (x, y) in enumerate(START):
        chosen = {choice.name: choice.values[i % len(choice.values)] for choice in more}
        parameters = {"x": x, "y": y} | chosen
        complete(client, {client.attach_trial(parameters): parameters}, sem)
    return client


def complete(client, trials, sem=None):
    wanted = client._experiment.metrics
    for index, p in trials.items():
        data = {name: value for name, value in metrics(p["x"], p["y"]).items() if name in wanted}
        client.complete_trial(
            index, data if sem is None else {n: (v, sem) for n, v in data.items()}
        )


def run(client, rounds, batch):
    for _ in range(rounds):
        complete(client, client.get_next_trials(batch))
    return client.summarize()


def acquisition_of(client):
    return client._generation_strategy.adapter.generator._acquisition.acqf


@pytest.mark.parametrize("objective", ["-bowl", "dome"])
def test_a_client_finds_the_optimum_in_either_direction(objective):
    client = start(LogKGCP, objective)
    run(client, rounds=4, batch=2)
    best = client.get_best_parameterization()[0]
    assert metrics(**best)["bowl"] < BEST_OF_START / 10


def test_the_adaptive_pair_runs_unwarped_and_survives_json(tmp_path):
    client = start(AlternatingKGCP, model={"botorch_model_class": AdaptiveKriging})
    run(client, rounds=2, batch=2)
    client.save_to_json_file(tmp_path / "ax.json")
    client = Client.load_from_json_file(tmp_path / "ax.json")
    assert run(client, rounds=2, batch=2)["bowl"].min() < BEST_OF_START / 10
    model = acquisition_of(client).model
    assert type(model) is AdaptiveKriging and model.warp is None


def test_asking_for_the_warp_is_refused():
    model = {"botorch_model_class": AdaptiveKriging, "model_options": {"warp": True}}
    with pytest.raises(UnsupportedError, match="no direction"):
        start(LogKGCP, model=model).get_next_trials(1)


def test_pending_trials_are_avoided_with_axs_default_search():
    client = start(LogKGCP, effort=None)
    trials = client.get_next_trials(2) | client.get_next_trials(1)
    assert pdist([[p["x"], p["y"]] for p in trials.values()]).min() > 0.05
    acquisition = acquisition_of(client)
    assert (type(acquisition), type(acquisition.model)) == (LogKGCP, Kriging)
    assert len(acquisition.X_pending) == 2


@pytest.mark.parametrize(
    ("policy", "options"),
    [
        (KGCP, {}),
        (LogKGCP, {"smoothing": 0.1}),
        (AlternatingKGCP, {"every": 3, "remaining": 9}),
        (SoftKGCP, {"k": 500.0}),
        (NormKGCP, {"a": -7}),
        (ExpectedDecrement, {}),
        (NoisyKGCP, {}),
        (LogConstrainedKGCP, {"penalty": 3.0}),
        (qAlternatingKGCP, {"every": 3, "remaining": 9}),
    ],
)
def test_each_class_takes_its_options_and_survives_json(policy, options, tmp_path):
    constraints = ["total <= 0"] if policy is LogConstrainedKGCP else None
    start(policy, constraints=constraints, options=options).save_to_json_file(tmp_path / "ax.json")
    client = Client.load_from_json_file(tmp_path / "ax.json")
    (trial,) = client.get_next_trials(1).values()
    assert pdist([*START, [trial["x"], trial["y"]]]).min() > 1e-3
    acquisition = acquisition_of(client)
    assert type(acquisition) is policy
    assert {name: getattr(acquisition, name) for name in options} == options


def test_a_client_saved_with_trials_pending_goes_on(tmp_path):
    client = start(LogKGCP)
    pending = client.get_next_trials(2)
    client.save_to_json_file(tmp_path / "ax.json")
    client = Client.load_from_json_file(tmp_path / "ax.json")
    complete(client, pending)
    assert run(client, rounds=3, batch=2)["bowl"].min() < BEST_OF_START / 10


@pytest.mark.parametrize("sem", [None, 0.0])
def test_predictions_interpolate_exact_data(sem):
    client = start(LogKGCP, sem=sem)
    client.get_next_trials(1)
    for x, y in START[:2]:
        mean, error = client.predict([{"x": x, "y": y}])[0]["bowl"]
        assert mean == pytest.approx(metrics(x, y)["bowl"], abs=1e-6)
        assert error < 1e-4


def test_reported_errors_become_noise():
    client = start(NoisyKGCP, sem=0.2)
    client.get_next_trials(1)
    _, error = client.predict([dict(zip("xy", START[0], strict=True))])[0]["bowl"]
    assert 0.05 < error < 0.2


def test_model_options_reach_kriging():
    client = start(LogKGCP, model={"model_options": {"num_samples": 4, "nugget": 1e-3}})
    trials = client.get_next_trials(2)
    model = acquisition_of(client).model
    assert len(model.theta.unique(dim=0)) == 4
    assert model.nugget.tolist() == [1e-3] * 4
    complete(client, trials)
    best = client.get_best_parameterization()[0]
    assert metrics(**best)["bowl"] == pytest.approx(client.summarize()["bowl"].min())


def test_choice_parameters():
    more = [
        ChoiceParameterConfig(
            name="alloy", values=[*"abc"], parameter_type="str", is_ordered=False
        ),
        ChoiceParameterConfig(name="ribs", values=[1, 2], parameter_type="int", is_ordered=True),
    ]
    client = start(LogKGCP, more=more)
    first, second = client.get_next_trials(2).items()
    assert first[1] != second[1]
    complete(client, dict([first, second]))
    client.get_next_trials(1)
    for _, p in (first, second):
        mean, _ = client.predict([p])[0]["bowl"]
        assert mean == pytest.approx(metrics(p["x"], p["y"])["bowl"], abs=1e-6)


@pytest.mark.parametrize(
    ("objective", "constraints", "lower", "upper"),
    [
        ("-bowl", ["total <= -0.7"], -np.inf, -0.7),
        ("dome", ["total >= 1.2", "total <= 1.3"], 1.2, 1.3),
    ],
)
@pytest.mark.filterwarnings("ignore:Optimization failed")  # a line search may end on the kink
def test_constraints_are_honoured(objective, constraints, lower, upper):
    dense = metrics(*np.meshgrid(*[np.linspace(-2, 2, 401)] * 2))
    optimum = dense["bowl"][(lower <= dense["total"]) & (dense["total"] <= upper)].min()
    table = run(start(LogConstrainedKGCP, objective, constraints), rounds=4, batch=2)
    values = metrics(table["x"], table["y"])["bowl"].where(table["total"].between(lower, upper))
    assert not values[: len(START)].min() < optimum + 0.5
    assert values.min() < optimum + 0.1


@pytest.mark.parametrize(
    ("policy", "objective", "constraints", "remedy"),
    [
        (LogKGCP, "-bowl", ["total <= 0"], "use LogConstrainedKGCP"),
        (NoisyKGCP, "-bowl", ["total <= 0"], "use LogConstrainedKGCP"),
        (LogConstrainedKGCP, "-bowl", None, "use LogKGCP"),
        (LogConstrainedKGCP, "2 * dome - bowl", ["total <= 0"], "metric of its own"),
        (LogKGCP, "-bowl, total", None, "one objective"),
    ],
)
@pytest.mark.filterwarnings("ignore:Encountered a `MultiObjective` without")
@pytest.mark.filterwarnings("ignore:To copy construct from a tensor")
def test_what_would_be_ignored_is_refused(policy, objective, constraints, remedy):
    with pytest.raises(UnsupportedError, match=remedy):
        start(policy, objective, constraints).get_next_trials(1)


def whole_strategy(objective, constraints=None, n_initial=6):
    client = Client(random_seed=0)
    client.configure_experiment(parameters=PLANE)
    client.configure_optimization(objective=objective, outcome_constraints=constraints)
    client.set_generation_strategy(generation_strategy(n_initial))
    return client


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraints", "limit", "policy"),
    [(None, np.inf, AlternatingKGCP), (["total <= -0.7"], -0.7, qAlternatingKGCP)],
)
@pytest.mark.filterwarnings("ignore:Optimization failed")
def test_the_generation_strategy_finds_the_optimum_in_batches(constraints, limit, policy, tmp_path):
    client = whole_strategy("-bowl", constraints)
    run(client, rounds=4, batch=3)
    client.save_to_json_file(tmp_path / "ax.json")
    client = Client.load_from_json_file(tmp_path / "ax.json")
    table = run(client, rounds=2, batch=3)
    assert (table["generation_node"] == "MBM").sum() == 12
    assert type(acquisition_of(client)) is policy
    dense = metrics(*np.meshgrid(*[np.linspace(-2, 2, 401)] * 2))
    found = table["bowl"][table["x"] + table["y"] <= limit].min()
    assert found < dense["bowl"][dense["total"] <= limit].min() + 0.03


@pytest.mark.filterwarnings("ignore:Encountered a `MultiObjective` without")
@pytest.mark.filterwarnings("ignore:To copy construct from a tensor")
def test_several_objectives_keep_axs_own_acquisition():
    client = whole_strategy("-bowl, total", n_initial=None)
    complete(client, client.get_next_trials(5))
    client.get_next_trials(1)
    assert type(acquisition_of(client)).__name__ == "qLogNoisyExpectedHypervolumeImprovement"


def test_with_reported_errors_the_models_optimum_is_evaluated_too():
    client = whole_strategy("-bowl", n_initial=None)
    complete(client, client.get_next_trials(5), sem=0.1)
    client.get_next_trials(1)
    assert type(acquisition_of(client)) is NoisyKGCP
    client.get_next_trials(1)
    assert type(acquisition_of(client)) is AlternatingKGCP
    assert len(acquisition_of(client).X_pending) == 1  # the sixth point, so the optimum is due


def test_the_rest_of_kgdet_leaves_the_extras_unimported():
    code = (
        "import sys; from kgdet import *; "
        "assert not {'ax', 'optuna', 'kgdet.integrations.sklearn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
