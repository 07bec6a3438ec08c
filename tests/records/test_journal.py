import json
import shutil

import numpy as np
import pytest

from kgdet import Choice, Integer, Optimizer, Real, Stop, Strategy, load, minimize
from tests.loop.forks import forked, limit_files_to
from tests.loop.simulators import MIXED, SQUARE, Counted, bowl, bracket
from tests.stored.fixtures import FIRST_RELEASE

# Written by format version 1. Never change this file: every later version must read it.
VERSION_1 = FIRST_RELEASE / "journal_v1.jsonl"


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.jsonl"


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def assert_same(result, expected):
    np.testing.assert_array_equal(result.X, expected.X)
    np.testing.assert_array_equal(result.y, expected.y)
    np.testing.assert_array_equal(result.constraint_values, expected.constraint_values)
    assert (result.errors, result.nfev) == (expected.errors, expected.nfev)


PLAIN = {"f": bowl, "bounds": SQUARE, "budget": 9, "seed": 0}
RUNS = {
    "plain": PLAIN | {"budget": 14},
    "slice": PLAIN | {"strategy": Strategy(hyperparameters="slice", num_samples=8)},
    "paper": PLAIN | {"strategy": Strategy.paper(), "budget": 13},
    "x0": PLAIN | {"x0": [[0.1, 0.9], [0.9, 0.2]]},
    "y0": PLAIN | {"x0": [[0.1, 0.9], [1.5, 0.2], [1, 1]], "y0": [0.4, 1.45, None], "budget": 6},
    "mixed, constrained and failing": PLAIN | {"f": bracket, "bounds": MIXED, "n_constraints": 1},
    "rules, steps and a stop": PLAIN
    | {
        "bounds": [(0, 1), Real(0, 1, step=0.05)],
        "input_constraints": ["x0 + x1 >= 0.8", lambda x: x[0] < 0.9],
        "stop": Stop(patience=9),
    },
}


@pytest.mark.parametrize("call", RUNS.values(), ids=RUNS)
@pytest.mark.slow
def test_a_run_stopped_at_every_step_is_the_unbroken_run(call, journal):
    unbroken, f = minimize(**call), Counted(call["f"])

    def dying_on_new_points(x):
        f.calls.append(x)
        if len(f.calls) % 2:
            raise KeyboardInterrupt
        return call["f"](x)

    for _ in range(call["budget"]):
        # One life ends with a point in flight, and the next just after its result.
        minimize(**call | {"f": dying_on_new_points}, journal=journal)
        resumed = minimize(**call | {"f": dying_on_new_points}, journal=journal, callback=bool)
    assert_same(resumed, unbroken)
    assert len(f.calls) == 2 * call["budget"]
    np.testing.assert_array_equal(resumed.x_model, unbroken.x_model)


def test_without_a_seed_the_journal_keeps_one(journal, tmp_path):
    minimize(bowl, SQUARE, 8, journal=journal, callback=lambda r: r.nfev == 2)
    twin = shutil.copy(journal, tmp_path / "twin.jsonl")
    resumed = minimize(bowl, SQUARE, 8, journal=journal)
    assert_same(resumed, minimize(bowl, SQUARE, 8, journal=twin))
    assert_same(resumed, minimize(bowl, SQUARE, 8, seed=lines(journal)[0]["seed"]))


@pytest.mark.parametrize("name", ["plain", "slice"])
def test_a_callback_that_uses_the_model_changes_nothing(name, journal):
    call, seen = RUNS[name] | {"budget": 8}, []

    def curious(result):
        seen.append(result)
        seen[len(seen) // 2].predict(result.x_model)
        return result.nfev == 6

    minimize(**call, journal=journal, callback=curious)
    assert_same(minimize(**call, journal=journal, callback=curious), minimize(**call))


def test_a_finished_run_costs_nothing_and_a_larger_budget_continues(journal):
    f = Counted(bowl)
    first, written = minimize(f, SQUARE, 6, journal=journal), journal.read_bytes()
    for budget in (6, 3):
        assert_same(minimize(f, SQUARE, budget, journal=str(journal)), first)
    assert journal.read_bytes() == written
    longer = minimize(f, SQUARE, 9, journal=journal)
    assert longer.nfev == len(f.calls) == len(np.unique(longer.X, axis=0)) == 9
    assert journal.read_bytes().startswith(written)


def test_points_in_flight_are_asked_again_unless_told_first(journal):
    with Optimizer(SQUARE, budget=4, journal=journal) as optimizer:
        asked = [optimizer.ask() for _ in range(4)]
        optimizer.tell(asked[1], 1.0)
    with Optimizer(SQUARE, budget=4, journal=journal) as optimizer:
        optimizer.tell(asked[0], 2.0)
        np.testing.assert_array_equal([optimizer.ask(), optimizer.ask()], asked[2:])
        assert optimizer.ask() is None


def test_each_result_is_in_the_file_before_the_next_step(journal):
    def callback(result):
        x0, x1 = result.X[-1]
        assert lines(journal)[-1] == {"event": "tell", "x": {"x0": x0, "x1": x1}, "y": result.y[-1]}

    assert minimize(bowl, SQUARE, 4, journal=journal, callback=callback).nfev == 4


def test_given_rows_are_kept_once_and_new_ones_join_them_at_the_front(journal):
    minimize(bowl, SQUARE, 2, x0=[[0, 0]], y0=[7], journal=journal)
    result = minimize(bowl, SQUARE, 2, x0=[[0, 0], [1, 1]], y0=[7, 8], journal=journal)
    assert (result.y[:2].tolist(), result.X[1].tolist(), len(result.y)) == ([7, 8], [1, 1], 4)
    assert_same(minimize(bowl, SQUARE, 2, x0=result.X, y0=result.y, journal=journal), result)
    assert_same(minimize(bowl, SQUARE, 2, journal=journal), result)


def test_a_mended_typing_mistake_costs_its_calls_and_misleads_nothing(journal):
    call = {"bounds": SQUARE, "budget": 22, "seed": 0, "x0": [0.5, 0.5], "journal": journal}
    with pytest.raises(RuntimeError, match="mistake"):
        minimize(lambda x: x.sqr(), **call)
    result = minimize(bowl, **call)
    np.testing.assert_array_equal(result.X[10:20], result.X[:10])
    assert np.isnan(result.y).tolist() == [True] * 10 + [False] * 12
    assert result.nfev == 22 and result.fun < 1e-3
    assert_same(minimize(bowl, **call), result)


def test_a_mistake_made_between_two_runs_burns_neither_the_budget_nor_the_space(journal):
    call = {"bounds": [Integer(1, 13)], "budget": 500, "journal": journal}
    minimize(bowl, **call, callback=lambda r: r.nfev == 2)
    with pytest.raises(RuntimeError, match="sqr") as info:
        minimize(lambda x: x.sqr(), **call)
    assert info.value.result.nfev == 12
    result = minimize(bowl, **call)
    assert sorted(result.X[~np.isnan(result.y), 0]) == list(range(1, 14))


def test_any_text_in_names_options_and_errors_comes_back_as_it_was(journal):
    texts = [
        'a"b\\',
        "line\nbreak\r\n",
        "\u2028\x85\0",
        "Ω 電 🙂",
        "\ud800",
        '{"event": "tell"}',
        "",
    ]
    bounds = {text: Choice(texts) for text in texts}
    points = [dict.fromkeys(texts, text) for text in texts]
    with Optimizer(bounds, journal=journal) as optimizer:
        for x, text in zip(points, texts, strict=True):
            optimizer.tell(x, None, error=text)
    assert len(lines(journal)) == 1 + len(texts) and journal.read_bytes().isascii()
    with Optimizer(bounds, journal=journal) as optimizer:
        assert (optimizer.result().X, optimizer.result().errors) == (points, texts)


def test_options_that_json_cannot_hold_are_found_again_in_a_new_process(journal):
    def options():
        return [lambda: 1, lambda: 2, object(), (1, 2), np.eye(2), 1, 1.0, True, "1", float("nan")]

    old, new = options(), options()
    with Optimizer({"o": Choice(old)}, journal=journal) as optimizer:
        for option in old:
            optimizer.tell({"o": option}, 0.0)
    with Optimizer({"o": Choice(new)}, journal=journal) as optimizer:
        assert [id(x["o"]) for x in optimizer.result().X] == list(map(id, new))


def test_version_1_opens_whole_and_continues(journal):
    shutil.copy(VERSION_1, journal)
    stored = [entry for entry in lines(journal)[1:] if "y" in entry]
    in_flight, f = lines(journal)[-1]["x"], Counted(bracket)
    result = minimize(f, MIXED, 15, n_constraints=1, journal=journal)
    assert result.X[:14] == [entry["x"] for entry in stored]
    assert result.errors[:14] == [entry.get("error") for entry in stored]
    values = [[entry["y"], *entry.get("g", [None])] for entry in stored]
    found = np.column_stack([result.y, result.constraint_values])
    np.testing.assert_array_equal(found[:14], np.array(values, dtype=float))
    assert (f.calls[0], len(f.calls), len(result.y)) == (in_flight, 3, 17)
    kept = [entry for entry in lines(VERSION_1)[1:] if entry["event"] != "mistake"]
    assert all(entry in lines(journal) for entry in kept)


def test_the_bounds_may_be_given_in_another_order(journal):
    shutil.copy(VERSION_1, journal)
    result = minimize(bracket, dict(reversed(MIXED.items())), 14, n_constraints=1, journal=journal)
    assert result.fun == bracket(result.x)[0] and len(result.y) == 16


def test_only_the_newest_format_is_written(journal):
    Optimizer([(0, 1)], journal=journal).close()
    assert lines(journal)[0]["version"] == 4


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_old_journal_is_upgraded_once_and_only_by_a_call_that_fits(encoding, journal):
    journal.write_text(VERSION_1.read_text(), encoding)
    journal.chmod(0o600)
    old, results = journal.read_bytes(), load(journal).y
    with pytest.raises(ValueError, match="n_constraints"):
        Optimizer(MIXED, journal=journal)
    assert journal.read_bytes() == old
    Optimizer(MIXED, n_constraints=1, journal=journal).close()
    upgraded = journal.stat()
    assert lines(journal)[0]["version"] == 4 and upgraded.st_mode & 0o777 == 0o600
    np.testing.assert_equal(load(journal).y, results)
    Optimizer(MIXED, n_constraints=1, journal=journal).close()
    assert (journal.stat().st_ino, journal.stat().st_size) == (upgraded.st_ino, upgraded.st_size)


def test_an_upgrade_that_the_disk_refuses_leaves_the_old_journal(journal):
    def life():
        limit_files_to(1000)
        with pytest.raises(OSError, match="could not save"):
            Optimizer(MIXED, n_constraints=1, journal=journal)

    shutil.copy(VERSION_1, journal)
    with forked(life) as (_, answer):
        answer()
    assert journal.read_bytes() == VERSION_1.read_bytes() and not [*journal.parent.glob("*.new")]


def test_a_cancelled_point_stays_cancelled(journal):
    shutil.copy(VERSION_1, journal)
    with Optimizer(MIXED, n_constraints=1, journal=journal) as optimizer:
        for x in optimizer.pending:
            optimizer.cancel(x)
    with Optimizer(MIXED, n_constraints=1, journal=journal) as optimizer:
        assert optimizer.pending == []


def test_an_open_point_that_breaks_a_new_rule_is_not_asked_again(journal):
    with Optimizer([(0, 1)], x0=[0.25, 0.75], journal=journal) as optimizer:
        optimizer.ask(2)
    result = minimize(bowl, [(0, 1)], 2, input_constraints=["x0 >= 0.5"], journal=journal)
    assert result.X[0] == 0.75 and result.X.min() >= 0.5


def refusal(journal, **call):
    """Return the message with which the journal is refused, and check that nothing changed."""
    before = journal.read_bytes()
    with pytest.raises(ValueError, match="left untouched") as info:
        Optimizer(**{"bounds": MIXED, "n_constraints": 1} | call, journal=journal)
    assert journal.read_bytes() == before
    return str(info.value)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ({"bounds": MIXED | {"metal": (0, 1)}}, "'metal'"),
        ({"bounds": MIXED | {"holes": Integer(0, 3)}}, "'holes'"),
        ({"bounds": {"width": (0, 1)}}, "'gap'"),
        ({"maximize": True}, "maximize"),
        ({"n_constraints": 0}, "n_constraints"),
    ],
)
def test_another_problem_is_refused(call, cause, journal):
    journal.write_bytes(VERSION_1.read_bytes()[:-9])  # even a torn line stays
    message = refusal(journal, **call)
    assert "line 1:" in message and cause in message


def changed(**fields):
    return lambda entry: entry | fields


def moved(**values):
    return lambda entry: entry | {"x": entry["x"] | values}


def without(key):
    return lambda entry: {k: v for k, v in entry.items() if k != key}


HEADER, GIVEN, MISTAKE, LAST_ASK = 1, 2, 10, 29
DAMAGE = [
    (HEADER, changed(version=9), "newer kgdet"),
    (HEADER, changed(version="1"), "not a number"),
    (HEADER, changed(format="other"), "not the header"),
    (HEADER, changed(seed=1.5), "seed"),
    (HEADER, without("bounds"), "'bounds' is missing"),
    (GIVEN, lambda entry: [entry], "the event is none of"),
    (GIVEN, changed(event="told"), "the event is none of"),
    (GIVEN, without("y"), "'y' is missing"),
    (GIVEN, without("g"), "2 finite numbers"),
    (GIVEN, changed(g=0.5), "2 finite numbers"),
    (GIVEN, changed(y="1,5"), "2 finite numbers"),
    (GIVEN, changed(y=float("nan")), "2 finite numbers"),
    (GIVEN, changed(x=[1, 2]), "a value for each"),
    (GIVEN, moved(height=1), "a value for each"),
    (GIVEN, moved(width=True), "'width'"),
    (GIVEN, moved(ribs=1.5), "'ribs'"),
    (GIVEN, moved(metal="tin"), "'metal'"),
    (GIVEN, changed(event="cancel"), "not open"),
    (GIVEN, changed(event="correct", repeat=0), "corrects is missing"),
    (GIVEN, changed(event="rules", rules="a < b", broken_at=[]), "not lists"),
    (MISTAKE, changed(count=50), "the event is none of"),
    (MISTAKE, changed(count=0), "the event is none of"),
    (LAST_ASK, moved(width=7), "outside the bounds"),
    (LAST_ASK, changed(memory=None), "memory is damaged"),
    (LAST_ASK, changed(memory={"chains": "x"}), "memory is damaged"),
    (LAST_ASK, lambda e: e | {"memory": without("y")(e["memory"])}, "memory is damaged"),
]


def rewrite(journal, line, edit):
    entries = lines(VERSION_1)
    entries[line - 1] = edit(entries[line - 1])
    journal.write_text("".join(json.dumps(entry) + "\n" for entry in entries))


@pytest.mark.parametrize(("line", "edit", "cause"), DAMAGE)
def test_damage_is_refused_with_its_line_and_cause(line, edit, cause, journal):
    rewrite(journal, line, edit)
    message = refusal(journal)
    assert f"line {line}:" in message and cause in message


def test_removing_a_damaged_memory_mends_the_journal(journal):
    rewrite(journal, LAST_ASK, without("memory"))
    assert minimize(bracket, MIXED, 14, n_constraints=1, journal=journal).nfev == 14


@pytest.mark.parametrize(
    "garbage", [b'{"event": "te', b"\0" * 40, b"\xff\xfe", b"<<<<<<< HEAD", b"[" * 10**5], ids=len
)
def test_a_broken_line_before_the_end_is_refused(garbage, journal):
    parts = VERSION_1.read_bytes().split(b"\n")
    journal.write_bytes(b"\n".join([*parts[:4], b"", garbage, *parts[4:]]))
    assert "line 6:" in refusal(journal)


@pytest.mark.parametrize("content", [b"my notes", b"a,b\n1,2\n", b'{"a": 1}', b"\x89PNG\r\n"])
def test_a_file_of_another_kind_is_never_overwritten(content, journal):
    journal.write_bytes(content)
    assert "line 1:" in refusal(journal)
