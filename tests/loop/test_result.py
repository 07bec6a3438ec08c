import inspect
import math
import multiprocessing
import pickle
import threading

import numpy as np
import pytest
import torch

from kgdet import Kriging, Optimizer, Result, Strategy, maximize, minimize
from tests.loop.forks import forked
from tests.loop.simulators import SQUARE, bowl

BOX = [(100, 200), (-1, 1)]


def hill(x):
    return 1000 - 50 * ((x[0] - 130) / 100) ** 2 - 20 * (x[1] - 0.2) ** 2


@pytest.fixture(scope="module")
def result():
    return maximize(hill, BOX, 16, seed=0)


def test_the_answer_is_the_best_point_evaluated(result):
    assert result.y.tolist() == [hill(x) for x in result.X]
    assert result.fun == hill(result.x) == result.y.max()
    assert (result.nfev, result.success, result.errors) == (16, True, [None] * 16)
    assert result.constraint_values.shape == (16, 0)


def test_predictions_are_in_the_users_units(result):
    mean, deviation = result.predict(result.X)
    np.testing.assert_allclose(mean, result.y, atol=1e-4 * np.ptp(result.y))
    fresh = np.random.default_rng(0).uniform(*np.transpose(BOX), (50, 2))
    mean, spread = result.predict(fresh)
    errors = np.abs(mean - [hill(x) for x in fresh])
    assert np.median(errors) < 0.02 * np.ptp(result.y)
    assert np.median(errors / spread) < 3 and np.median(spread) > 3 * np.median(deviation)


def test_x_model_is_the_optimum_of_the_predictions(result):
    grid = np.stack(np.meshgrid(*(np.linspace(*ends, 41) for ends in BOX)), -1).reshape(-1, 2)
    assert result.predict(result.x_model)[0][0] >= result.predict(grid)[0].max() - 1e-5
    assert hill(result.x_model) == pytest.approx(1000, abs=0.01)


def test_leave_one_out_has_a_row_for_each_of_y_in_the_users_units():
    X = np.random.default_rng(0).uniform(*np.transpose(BOX), (30, 2))
    truth = np.array([hill(x) for x in X])
    result = Optimizer(BOX, maximize=True, x0=X, y0=[None, *truth[1:]]).result()
    mean, deviation = result.leave_one_out()
    np.testing.assert_allclose(mean, truth, atol=0.05 * np.ptp(truth))
    assert np.median(deviation) > 3 * np.median(result.predict(X)[1])


def test_the_expected_gain_is_in_the_users_units_and_shrinks_with_data(result):
    early, scaled = (
        Optimizer(BOX, maximize=True, x0=result.X[:5], y0=k * result.y[:5], seed=0).result()
        for k in (1, 1024)
    )
    assert 0 <= result.expected_gain < early.expected_gain / 10
    assert scaled.expected_gain == pytest.approx(1024 * early.expected_gain)


def test_the_botorch_model_takes_the_users_values(result):
    mean = result.to_botorch().posterior(torch.tensor(result.X)).mean
    np.testing.assert_allclose(mean.detach().squeeze(-1), result.y, atol=1e-3 * np.ptp(result.y))


def test_the_model_is_an_ordinary_kriging_that_takes_gradients(result):
    model = result.to_botorch()
    assert isinstance(model, Kriging)
    X = torch.tensor(result.X).requires_grad_()
    mean = model.posterior(X).mean.squeeze(-1)
    torch.testing.assert_close(mean, torch.tensor(result.y), atol=1e-4 * np.ptp(result.y), rtol=0)
    assert torch.autograd.grad(mean.sum(), X)[0].norm() > 0


def test_a_result_pickles_with_its_model_and_without_its_function(tmp_path):
    result = minimize(lambda x: bowl(x), SQUARE, 8, seed=0, journal=tmp_path / "run.jsonl")
    before = result.predict([[0.1, 0.9]]), result.to_botorch().theta
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.predict([[0.1, 0.9]]), before[0])
    np.testing.assert_array_equal(copy.x_model, result.x_model)
    assert torch.equal(copy.to_botorch().theta, before[1]) and repr(copy) == repr(result)


def test_a_lambda_among_the_rules_is_pickled():
    rules = [lambda x: x[0] - 0.5]
    result = Optimizer([(0, 1)], x0=[0.1, 0.2, 0.3], y0=[3, 2, 1], input_constraints=rules).result()
    assert 0.3 < pickle.loads(pickle.dumps(result)).x_model[0] <= 0.5


@pytest.mark.filterwarnings("ignore:The rules are broken")
def test_a_rule_that_cannot_be_pickled_costs_no_result():
    rules = [lambda x, lock=threading.Lock(): x[0] > 0.5]  # noqa: B008
    optimizer = Optimizer([(0, 1)], x0=[0.2, 0.8], y0=[1, 2], input_constraints=rules)
    (result := optimizer.result()).note = "mine"
    with pytest.warns(UserWarning, match="cannot be pickled"):
        copy, stopped = pickle.loads(pickle.dumps([result, optimizer]))
    assert (copy.fun, copy.note, copy.x, copy.x_model) == (2, "mine", [0.8], None)
    assert stopped.ask() is None and "lost in pickling" in stopped.result().message


def test_a_pickle_from_a_later_release_is_refused(result):
    with pytest.raises(ValueError, match="newer kgdet"):
        Result.__new__(Result).__setstate__(result.__getstate__() | {"version": 99})


def test_a_result_sent_by_multiprocessing_outlives_its_sender():
    reader, writer = multiprocessing.Pipe()
    with forked(lambda: writer.send(minimize(bowl, SQUARE, 3))) as (_, answer):
        answer()
    assert reader.recv().nfev == 3


def test_a_result_is_not_changed_by_later_results():
    optimizer = Optimizer([(0, 1)], x0=[0.0, 1.0], y0=[1.0, 1.0])
    early = optimizer.result()
    optimizer.tell([0.5], -7.0)
    assert optimizer.result().predict([0.5])[0] == pytest.approx([-7])
    assert early.predict([0.5])[0] == pytest.approx([1]) and len(early.X) == 2


@pytest.fixture
def told():
    optimizer = Optimizer({"y": (0, 9)}, n_constraints=1, budget=3)
    optimizer.tell({"y": 1}, (5, 0))
    optimizer.tell({"y": 2}, (4, 1e-12))
    optimizer.tell({"y": 3}, None, error="diverged")
    return optimizer.result()


def test_the_frame_holds_the_history_whatever_the_variables_are_called(told):
    frame = told.to_frame()
    assert list(frame) == ["y", "y_", "g1", "error"]
    expected = [[1, 5, 0], [2, 4, 1e-12], [3, math.nan, math.nan]]
    np.testing.assert_array_equal(frame.iloc[:, :3], expected)
    assert frame["error"].dropna().to_dict() == {2: "diverged"}


def test_it_prints_as_a_short_summary(told):
    assert repr(told).splitlines() == [
        "Result: The budget of 3 evaluations is used up.",
        "  fun:  5",
        "  x:    {'y': 1.0}",
        "  governed by: g1",
        "  nfev: 3 (1 failed)",
    ]


def test_failures_are_counted_with_their_own_kind_of_row():
    result = minimize(
        bowl, SQUARE, 2, x0=np.eye(3, 2), y0=[None] * 3, seed=0, strategy=Strategy(n_initial=5)
    )
    assert repr(result).splitlines()[-2:] == ["  nfev: 2", "  given: 3 (3 failed)"]


def test_an_empty_result_says_so():
    result = Optimizer(SQUARE).result()
    assert (result.x, result.x_model, result.noise, result.success) == (None, None, {}, False)
    assert math.isnan(result.fun) and result.to_frame().shape == (0, 4)
    assert "No evaluation has succeeded" in repr(result)
    assert math.isnan(result.expected_gain)
    for use in (lambda: result.predict([0, 0]), result.importance, result.leave_one_out):
        with pytest.raises(ValueError, match="no model"):
            use()


def test_only_the_documented_names_are_public(told):
    public = [name for name in dir(told) if not name.startswith("_")]
    assert [n for n in public if not hasattr(Result, n) and f"{n}:" not in Result.__doc__] == []
    methods = [n for n in public if inspect.isfunction(getattr(Result, n, None))]
    assert methods == [
        "importance",
        "leave_one_out",
        "predict",
        "to_botorch",
        "to_frame",
        "uncertainty",
    ]
