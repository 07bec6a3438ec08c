"""Batch jobs, on a real Slurm."""

import json
import os
import shutil
import signal
import threading
from pathlib import Path

import pytest

from benchmarks.cluster import obstacle, running_cluster
from kgdet import Choice, Command, DakotaDriver, load, minimize
from kgdet.cli.main import main
from kgdet.execution import jobs
from tests.execution.scripts import script
from tests.loop.forks import forked
from tests.loop.simulators import wait_until

ODD = 'it\'s "$(touch x)" `touch x` $HOME %j\r\n#SBATCH --hold'
GATE = "echo $SLURM_JOB_ID >> ../../ran; until test -e ../../go; do sleep 0.1; done"
STUDY = """\
budget = 3
workers = 2
[variables]
a = { low = 1, high = 2 }
[simulator]
args = ["./solve", "{{a}}"]
slurm = ["--time=5"]
"""


@pytest.fixture(scope="module")
def slurm():
    if reason := obstacle():
        pytest.skip(reason)
    minimize(sum, [(0, 1)], 1)  # or each fork would import torch
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture
def cluster(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_LEAST_PAUSE", 0.5)
    monkeypatch.chdir(tmp_path)
    yield slurm
    slurm.cancel_all()


def ran():
    return Path("ran").read_text().split() if Path("ran").exists() else []


@pytest.mark.slow
def test_jobs_outlive_ctrl_c_and_the_controller(cluster, capfd):
    script(Path("solve"), f"{GATE}; echo $1")
    Path("study.toml").write_text(STUDY)
    with forked(lambda: main(["run", "study.toml"])) as (pid, answer):
        wait_until(lambda: len(ran()) == 2)
        os.killpg(pid, signal.SIGINT)
        assert answer() == 130
    numbers = sorted(ran(), key=int)
    assert f"2 Slurm jobs go on. To cancel: scancel {' '.join(numbers)}" in capfd.readouterr().out
    main(["status", "study.toml"])
    assert f"job {numbers[0]}: RUNNING in" in capfd.readouterr().out
    main(["status", "study.toml", "--json"])
    assert [job["id"] for job in json.loads(capfd.readouterr().out)["jobs"]] == numbers

    cluster.stop("slurmctld")
    Path("go").touch()
    Path("study.toml").write_text(STUDY.replace("workers = 2", "workers = 3"))
    with forked(lambda: main(["run", "study.toml"])) as (_, answer):
        try:
            errors = Path("runs/0003/.kgdet/sbatch.err")
            wait_until(lambda: errors.exists() and "Unable to contact" in errors.read_text())
        finally:
            cluster.start("slurmctld", "-D")
        assert answer() == 0
    result = load("study.jsonl")
    assert result.y.tolist() == [x["a"] for x in result.X] and len(ran()) == 3


@pytest.mark.slow
def test_a_kill_before_the_number_is_known_submits_nothing_twice(cluster):
    script(Path("solve"), "echo $SLURM_JOB_ID >> ../../ran; echo $1")
    f = Command(["./solve", "{{a}}"], slurm=["--hold", "--job-name=once"])
    Path("bin").mkdir()
    script(Path("bin/sbatch"), f'{shutil.which("sbatch")} "$@" > number; kill -9 $PPID $$')

    def resumed():
        os.environ["SQUEUE_NAMES"] = "hides the job"
        return minimize(f, {"a": (1, 2)}, 1, journal="run.jsonl").errors

    def life():
        os.environ["PATH"] = f"{Path.cwd()}/bin:{os.environ['PATH']}"
        minimize(f, {"a": (1, 2)}, 1, journal="run.jsonl")

    with forked(life) as (_, answer), pytest.raises(EOFError):
        answer()
    number = Path("number").read_text().strip()
    with forked(resumed) as (_, answer):
        wait_until(lambda: number in Path("runs/0001/.kgdet/sbatch.out").read_text())
        cluster.ask("scontrol", "release", number)
        assert answer() == [None]
    assert cluster.ask("squeue", "-h", "-tall", "--name=once", "-o%i") == number

    # Even a second job in that folder does not run the solver.
    twin = cluster.ask("sbatch", "--parsable", "--chdir=runs/0001", "runs/0001/.kgdet/job.sh")
    cluster.wait_for("COMPLETED", "squeue", "-h", "-tall", f"--jobs={twin}", "-o%T")
    assert ran() == [number]


@pytest.mark.slow
def test_each_end_has_its_reason(cluster):
    script(
        Path("solve"),
        """echo $SLURM_JOB_ID > ../../$1
        case $1 in
        cancelled) trap 'echo 999; exit 0' TERM; scancel $SLURM_JOB_ID; sleep 100;;
        requeued) test $SLURM_RESTART_COUNT || { scontrol requeue $SLURM_JOB_ID; sleep 100; };;
        failed) exit 3;;
        allowed) echo 1; exit 4;;
        left) sleep 100 & ;;
        esac
        echo 1""",
    )
    ways = ["cancelled", "requeued", "failed", "allowed", "left"]
    f = Command(["./solve", "{{way}}"], slurm=[], exit_codes=[0, 4])

    def hurry():  # Slurm would let two minutes pass
        wait_until(lambda: Path("requeued").exists() and Path("requeued").read_text())
        number = Path("requeued").read_text().strip()
        cluster.wait_for("PENDING", "squeue", "-h", f"--jobs={number}", "-o%T")
        cluster.ask("scontrol", "update", f"JobId={number}", "StartTime=now")

    (helper := threading.Thread(target=hurry)).start()
    with pytest.warns(UserWarning, match="still running"):
        result = minimize(f, {"way": Choice(ways)}, 5, workers=5)
    helper.join()
    errors = {x["way"]: error for x, error in zip(result.X, result.errors, strict=True)}
    assert "as CANCELLED" in errors.pop("cancelled") and "exit status 3" in errors.pop("failed")
    assert set(errors.values()) == {None} and result.fun == 1 and len(os.listdir("runs")) == 5


@pytest.mark.slow
def test_the_clock_starts_with_the_job(cluster):
    f = Command(["sh", "-c", "sleep $0; echo 1", "{{a}}"], slurm=["--begin=now+3"], timeout=2)
    result = minimize(f, {"a": Choice([0, 100])}, 2, workers=2)
    assert result.x == {"a": 0} and "timed out after 2 s" in "".join(filter(None, result.errors))


@pytest.mark.slow
def test_text_stays_text(cluster):
    Path("odd").write_bytes(ODD.encode())
    driver = script(Path("driver"), 'printf %s "$1" | cmp - odd && copied > $DAKOTA_RESULTS_FILE')
    files = ["odd", script(Path("copied"), "echo 2")]
    options = [f"--job-name={ODD}", "--comment", ODD, "--export=PATH"]
    f = DakotaDriver([driver, ODD], files=files, folder="a 'b' %j\n$c", slurm=options)
    assert f({"a": 1.0}) == 2 and not [*Path().rglob("x")]
    assert [*Path().rglob("slurm.out")] == [Path("a 'b' %j\n$c/0001/.kgdet/slurm.out")]
    assert ODD.replace("\r", "") in cluster.ask("squeue", "-h", "-tall", "-o%j")


@pytest.mark.slow
def test_a_refusal_costs_nothing(cluster):
    f = Command(["echo", "{{a}}"], slurm=["--partition=none"])
    with pytest.raises(RuntimeError, match="Invalid partition") as info:
        minimize(f, {"a": (1, 2)}, 5, workers=3)
    assert info.value.result.nfev == 0 and not os.listdir("runs")


@pytest.mark.slow
def test_jobs_that_slurm_has_forgotten_are_read_from_their_folders(cluster):
    script(Path("solve"), "echo $SLURM_JOB_ID > ../../$1; " + GATE + "; echo 1")
    f = Command(["./solve", "{{way}}"], slurm=[])
    call = {"bounds": {"way": Choice(["cancelled", "good"])}, "budget": 2, "workers": 2}
    with forked(lambda: minimize(f, **call, journal="run.jsonl")):
        wait_until(lambda: len(ran()) == 2)
    cluster.ask("scancel", number := Path("cancelled").read_text().strip())
    cluster.wait_for("CANCELLED", "squeue", "-h", "-tall", f"--jobs={number}", "-o%T")
    Path("go").touch()
    cluster.wait_until_idle()
    cluster.stop("slurmctld")
    cluster.start("slurmctld", "-D", "-c")
    cluster.wait_for("", "squeue", "-h", "-tall")
    result = minimize(f, **call, journal="run.jsonl")
    assert result.x == {"way": "good"} and len(ran()) == 2
    assert f"Slurm ended job {number}: JOB {number} ON" in "".join(filter(None, result.errors))


def test_a_missing_sbatch_is_an_error_before_any_call(tmp_path, monkeypatch):
    f = Command([shutil.which("echo"), "{{a}}"], folder=tmp_path / "runs", slurm=[])
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RuntimeError, match="sbatch is not on the PATH") as info:
        minimize(f, {"a": (1, 2)}, 5)
    assert info.value.result.nfev == 0 and not (tmp_path / "runs").exists()
