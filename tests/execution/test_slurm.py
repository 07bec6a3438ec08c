"""Batch jobs, on a real Slurm."""

import json
import os
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import pytest

from benchmarks.studies.cluster import obstacle, running_cluster
from kgdet import Choice, Command, DakotaDriver, Real, load, minimize
from kgdet.cli.main import main
from kgdet.execution import jobs, local
from kgdet.execution.folders import End, RunFolder
from kgdet.execution.jobs import late_end
from tests.execution.scripts import script
from tests.loop.forks import forked, is_running
from tests.loop.simulators import wait_until

ODD = 'it\'s "$(touch x)" `touch x` $HOME %j\r\n#SBATCH --hold'
GATE = "echo $SLURM_JOB_ID >> ../../ran; until test -e ../../go; do sleep 0.1; done"
GATED = ["sh", "-c", GATE + "; echo $0", "{{a}}"]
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
    for name in ("_LOOK", "_LEAST_PAUSE", "_MOST_PAUSE", "_LEAST_RETRY", "_MOST_RETRY"):
        monkeypatch.setattr(jobs, name, 0.2)
    for name in ("_SHARED_DISK_LAG", "_SETTLED"):
        monkeypatch.setattr(jobs, name, 0)
    monkeypatch.chdir(tmp_path)
    Path("bin").mkdir()
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    yield slurm
    shutil.rmtree(tmp_path / "bin")
    slurm.cancel_all()


def ran():
    return Path("ran").read_text().split() if Path("ran").exists() else []


def wrap(command, text):
    """Put a script before one of Slurm's commands. In it, `real` is that command."""
    real = shutil.which(command, path=os.environ["PATH"].partition(os.pathsep)[2])
    script(Path("bin", command), f'cd {Path.cwd()}; real() {{ {real} "$@"; }}\n{text}')


@pytest.mark.slow
def test_each_case_of_a_scattered_design_is_a_job(cluster):
    f = Command(["sh", "-c", "echo $0 $1", "{{a}}", "{{load}}"], slurm=["--time=5"])
    bounds, cases = {"a": Real(1, 2, scatter=0.01)}, {"up": {"load": -1}, "down": {"load": -2}}
    result = minimize(f, bounds, 4, cases=cases, n_constraints=1, workers=2)
    assert result.constraint_values[[*result.cases.values()], 0].tolist() == [-1, -2]
    assert result.y.tolist() == [x["a"] for x in result.X]


def outcomes(result):
    """Return each way's value, or else its error."""
    rows = zip(result.X, result.y.tolist(), result.errors, strict=True)
    return {x["way"]: error or y for x, y, error in rows}


def each_way(ways, f, **settings):
    return outcomes(minimize(f, {"way": Choice(ways)}, len(ways), workers=len(ways), **settings))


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

    def resumed():
        os.environ["SQUEUE_NAMES"] = "hides the job"
        return minimize(f, {"a": (1, 2)}, 1, journal="run.jsonl").errors

    def life():
        wrap("sbatch", 'rm $0; real "$@" > number; kill -9 $PPID $$')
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
        killed) kill -9 $PPID; exit;;
        esac
        echo 1""",
    )
    ways = ["cancelled", "requeued", "failed", "allowed", "killed"]
    f = Command(["./solve", "{{way}}"], slurm=[], exit_codes=[0, 4])

    def hurry():  # Slurm would let two minutes pass
        wait_until(lambda: Path("requeued").exists() and Path("requeued").read_text())
        number = Path("requeued").read_text().strip()
        cluster.wait_for("PENDING", "squeue", "-h", f"--jobs={number}", "-o%T")
        time.sleep(1.5)  # Slurm launches no job in the second in which it has stopped it
        cluster.ask("scontrol", "update", f"JobId={number}", "StartTime=now")

    (helper := threading.Thread(target=hurry)).start()
    ends = each_way(ways, f)
    helper.join()
    assert "as CANCELLED" in ends["cancelled"] and "exit status 3" in ends["failed"]
    assert "left no exit status" in ends["killed"]
    assert ends["requeued"] == ends["allowed"] == 1 and len(os.listdir("runs")) == 5


@pytest.mark.slow
def test_the_clock_starts_with_the_job(cluster):
    f = Command(["sh", "-c", "{{way}}\necho 1"], slurm=["--begin=now+3"], timeout=2)
    ends = each_way(["true", "sleep 100", "sleep 100 &"], f)
    assert ends.pop("true") == 1 and all("timed out after 2 s" in end for end in ends.values())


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


@pytest.mark.slow
def test_a_drained_partition_costs_no_run(cluster):
    cluster.ask("scontrol", "update", "PartitionName=all", "State=DRAIN")
    wrap(
        "sbatch",
        """real "$@" && exit
        echo >> refused
        test $(wc -l < refused) = 3 && scontrol update PartitionName=all State=UP
        exit 1""",
    )
    with pytest.warns(UserWarning, match="for now.*partition not available") as caught:
        assert each_way([1, 2, 3], Command(["echo", "{{way}}"], slurm=[])) == {1: 1, 2: 2, 3: 3}
    assert len(caught) == 1 and len(os.listdir("runs")) == 3


@pytest.mark.slow
def test_limits_are_waited_out_in_any_words(cluster):
    wrap(
        "sbatch",
        """echo >> tries
        case $(wc -l < tries) in
        1) echo sbatch: error: AssocMaxSubmitJobLimit >&2;;
        2) echo sbatch: error: Rate limit exceeded, please retry later >&2;;
        4) echo sbatch: error: this site takes one job of yours at a time >&2;;
        *) real "$@"; exit;;
        esac
        exit 1""",
    )
    with pytest.warns(UserWarning, match="AssocMaxSubmitJobLimit"):
        assert each_way([1, 2], Command(["echo", "{{way}}"], slurm=[])) == {1: 1, 2: 2}


@pytest.mark.slow
@pytest.mark.parametrize("absent", ["sacct", "scontrol"])
def test_a_job_that_squeue_leaves_out_is_not_lost(cluster, absent):
    # The job goes on until it has been left out three times.
    hide = "echo >> asked; test $(wc -l < asked) -ge 3 && touch go; exit 0"
    if absent == "scontrol":  # as for an id that names no user
        hide = f'case "$*" in *--user*) {hide};; esac; real "$@"'
    wrap("squeue", hide)
    wrap(absent, "exit 127")
    f = Command(GATED, slurm=[])
    assert f({"a": 1}) == 1 and len(ran()) == 1


@pytest.mark.slow
def test_a_job_in_parts_is_listed(cluster):
    folder = Command(GATED, slurm=[]).prepare({"a": 1}, None)
    jobs.Jobs(["-n1", ":", "-n1"]).follow(folder, lambda: None)  # which one node cannot start
    assert jobs.states_of([folder], 60)[0]["state"] == "PENDING"


@pytest.mark.slow
def test_a_job_is_sought_on_its_own_cluster(cluster, monkeypatch):
    # The real Slurm plays the cluster "far", which its commands reach only by that name.
    far = 'test "$SLURM_CLUSTERS" = far || exit 0; unset SLURM_CLUSTERS'
    wrap("sbatch", far + '; echo "$(real "$@");far"')
    wrap("squeue", far + '; real "$@"')
    f = Command(GATED, slurm=[])
    with monkeypatch.context() as patch:
        patch.setenv("SBATCH_CLUSTERS", "far")
        folder = f.prepare({"a": 1}, None)
        (following := jobs.Jobs([])).follow(folder, lambda: None)
    wait_until(ran)
    assert following.describe().endswith(f"scancel -M far {ran()[0]}")
    assert jobs.states_of([folder], 60)[0]["state"] == "RUNNING"

    # Once Slurm has forgotten it, only that cluster's accounts know its end.
    for command in ("squeue", "scontrol"):
        wrap(command, "exit 0")
    wrap("sacct", 'case "$*" in *--clusters=far*) echo NODE_FAIL;; esac')
    jobs.Jobs([]).wait_for(folder)
    assert "its node failed" in folder.end.reason


@pytest.mark.slow
def test_a_result_that_comes_after_its_job_was_given_up_is_found(cluster):
    folder = Command(GATED, slurm=[]).prepare({"a": 1}, None)
    jobs.Jobs([]).follow(folder, lambda: None)
    wait_until(ran)
    for command in ("squeue", "scontrol"):
        wrap(command, "exit 0")
    jobs.Jobs([]).wait_for(folder)
    assert "unknown to Slurm" in folder.end.reason and late_end(folder) is None
    Path("go").touch()
    wait_until(lambda: late_end(RunFolder(folder.path)) == End(0))


@pytest.mark.slow
def test_and_resuming_reads_it(cluster):
    def run():
        return minimize(Command(GATED, slurm=[]), {"a": (1, 2)}, 1, journal="run.jsonl")

    wait = "until test -e ran; do sleep 0.1; done"
    for command in ("squeue", "scontrol"):
        wrap(command, f"{wait}; exit 0")
    with pytest.raises(RuntimeError, match="unknown to Slurm"):
        run()
    Path("go").touch()
    wait_until(Path("runs/0001/.kgdet/exit").exists)
    assert (result := run()).fun == result.x["a"] == load("run.jsonl").fun and len(ran()) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the way of reading")
@pytest.mark.parametrize("change", [{"folder": "elsewhere"}, {"files": ["mesh"]}])
def test_open_jobs_are_waited_for_though_the_study_has_changed(change, cluster):
    def run(budget, **change):
        f = Command(GATED, slurm=[], **change)
        return minimize(f, {"a": (1, 2)}, budget, workers=2, journal="run.jsonl")

    with forked(lambda: run(2)):
        wait_until(lambda: len(ran()) == 2)
    for name in ("mesh", "go"):
        Path(name).touch()
    assert run(2, **change).errors == [None] * 2 and len(ran()) == 2
    result = run(3, **change)  # other files cost a check
    assert result.fun == result.y.min() and (result.X[2] in result.X[:2]) == ("files" in change)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--partition=short --time=5", "Partition"),
        ("-n1 : --nodes=2", "Partition"),
        ("--dependency=afterok:{other}", "DependencyNeverSatisfied"),
    ],
)
def test_a_job_that_can_never_start_is_cancelled_at_no_cost(cluster, options, reason):
    other = cluster.ask("sbatch", "--parsable", "--hold", "--wrap=true")
    wrap("squeue", f'scancel {other}; real "$@"')
    options = options.format(other=other).split()
    with pytest.raises(RuntimeError, match=f"can never start.*{reason}") as info:
        each_way([1], Command(["echo", "{{way}}"], slurm=options))
    assert info.value.result.nfev == 0 and cluster.ask("squeue", "-h") == ""


@pytest.mark.slow
def test_jobs_that_never_ran_are_submitted_again_with_the_mended_options(cluster, monkeypatch):
    def run(*options):
        f = Command(["sh", "-c", "echo $0 | tee -a ../../ran", "{{way}}"], slurm=options)
        return each_way([1, 2], f, journal="run.jsonl")

    def waiting():
        return cluster.ask("squeue", "-h", "-o%i").split()

    with monkeypatch.context() as patch:
        patch.setattr(jobs, "_SETTLED", 1000)
        with forked(lambda: run("--partition=short", "--time=5")):
            wait_until(lambda: len(waiting()) == 2)
    cluster.ask("scancel", waiting()[0])
    assert run() == {1: 1, 2: 2} and len(ran()) == 2 and not waiting()


@pytest.mark.slow
def test_a_job_that_its_node_cannot_launch_is_tried_once_more(cluster):
    wrap("sbatch", 'echo >> tries; real "$@"')
    with pytest.raises(RuntimeError, match="never started") as info:
        each_way([1], Command(["echo", "{{way}}"], slurm=["--error=/no/such/folder"]))
    assert info.value.result.nfev == 0 and Path("tries").read_text() == "\n\n"


@pytest.mark.slow
def test_a_wait_that_may_end_is_named_and_not_cut_short(cluster, monkeypatch):
    monkeypatch.setattr(jobs, "_PATIENCE", 0)
    cluster.ask("sbatch", "--exclusive", "--wrap=sleep 100")
    f = Command(["echo", "{{a}}"], slurm=["--partition=all,short", "--time=5"])
    with pytest.raises(UserWarning, match=r"slow to start.*Partition"):  # warnings raise here
        f({"a": 1})
    assert cluster.ask("squeue", "-h", "--name=kgdet-0001", "-o%T") == "PENDING"


@pytest.mark.slow
def test_the_program_gets_the_users_environment_and_signals(cluster, monkeypatch):
    monkeypatch.setenv("BASH_FUNC_module%%", "() { echo 1; }")
    monkeypatch.setenv("BASH_FUNC_dd%%", "() { false; }")  # which the job's script must not take
    outer = {"JOB_ID": "77777", "NTASKS": "64", "CPU_BIND": "mask_cpu:0x0", "MEM_PER_CPU": "999"}
    for name, value in outer.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    Path("solve").write_text(
        """case $1 in
        module) module load solver;;
        srun) srun echo 1;;
        at_exit) trap '' USR1; sleep 0.3; echo 1; kill -USR1 $PPID;;
        *)
            trap 'echo 1; exit' $1
            scancel --batch --signal=$1 $SLURM_JOB_ID
            for i in {1..300}; do sleep 0.1; done;;
        esac"""
    )
    f = Command(["bash", "solve", "{{way}}"], files=["solve"], slurm=["--signal=B:USR1@60"])
    ways = ["module", "srun", "at_exit", "USR1", "INT"]
    assert each_way(ways, f, timeout=100) == dict.fromkeys(ways, 1)


@pytest.mark.slow
def test_a_job_lasts_while_what_it_started_works_or_holds_an_output(cluster, monkeypatch):
    monkeypatch.setattr(local, "IDLE_SECONDS", 1)
    monkeypatch.setattr(local, "LONGEST_IDLE", 4)
    script(
        Path("solve"),
        """echo 0 > out
        quiet() { "$@" > /dev/null 2>&1 & echo $! > ../../$way; }
        case ${way=$1} in
        holds_stdout) setsid sh -c 'sleep 2; echo 1 > out' & ;;
        holds_out) quiet env -i sh -c 'exec >> out; sleep 2; echo 1';;
        works) quiet sh -c 'timeout 2 sh -c "while :; do :; done"; echo 1 > out';;
        idles) sleep 100 & echo $! > ../../idles;;
        daemon) quiet sleep 20; echo 1 > out;;
        fails) quiet sh -c 'while :; do :; done'; exit 3;;
        esac""",
    )
    ways = ["holds_stdout", "holds_out", "works", "idles", "daemon", "fails"]
    with pytest.warns(UserWarning, match="still running"):  # of the one that fails
        ends = each_way(ways, Command(["./solve", "{{way}}"], output="out", slurm=[]))
    assert "it left sleep running" in ends.pop("idles") and "exit status 3" in ends.pop("fails")
    assert set(ends.values()) == {1}
    assert not any(is_running(int(Path(way).read_text())) for way in ("idles", "fails"))


@pytest.fixture
def small_disk(cluster):
    Path("runs").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", "runs"]).returncode:
        pytest.skip("needs the right to mount")
    yield
    subprocess.run(["umount", "--lazy", "runs"], check=True)


@pytest.mark.slow
def test_jobs_that_end_on_a_full_disk_are_run_again(cluster, small_disk):
    script(
        Path("solve"),
        f"""test -e ../../freed && exec echo 12.5
        printf 1
        until test $(ls ../*/stdout.txt | wc -l) = 2; do sleep 0.1; done
        cat /dev/zero >> ../filler
        test $1 = late && {{ {GATE}; }}
        exit 0""",
    )
    f = Command(["./solve", "{{way}}"], slurm=[])
    with pytest.raises(RuntimeError, match="full disk") as info:
        each_way(["early", "late"], f, journal="run.jsonl")
    assert info.value.result.nfev == 0
    Path("go").touch()  # the other one ends while kgdet is away
    cluster.wait_for("", "squeue", "-h")
    Path("runs/filler").unlink()
    Path("freed").touch()
    assert each_way(["early", "late"], f, journal="run.jsonl") == {"early": 12.5, "late": 12.5}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "end"),
    [
        ("3 7 0 0\n", End(3)),
        ("0 7 0 1\n", End(0, left_running="it ended with the job")),
        ("137 9 0 0\n", End.after(9)),
        ("0 7 1 0\n", End(reason="Slurm ended job 4101: it was sent SIGTERM")),
    ],
)
def test_a_number_and_four_words_are_all_that_a_folder_needs(cluster, words, end):
    (folder := RunFolder.new("runs")).begin({"a": 1}, None, timeout=9)
    files = {"sbatch.err": "", "sbatch.out": "4101\n", "started": "4101\n", "exit": words}
    for name, text in files.items():
        (folder.records / name).write_text(text)
    jobs.Jobs([]).wait_for(folder)
    assert folder.end == end


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        (["--arr=1-3"], "a job of its own"),
        (["--arr", "1-3"], "a job of its own"),
        (["-Ha1-3"], "a job of its own"),
        (["--ch=/tmp"], "set folder"),
        (["--cluster=far"], "SLURM_CLUSTERS"),
        (["-vW"], "does the waiting"),
        (["--test"], "submits nothing"),
        (["--quiet"], "hides the job's number"),
        (["--time=5", "solve.sh"], "as args"),
        (["--signal=B:TERM@60"], "choose one of"),
        (["--sig", "rb:9"], "choose one of"),
    ],
)
def test_an_option_is_refused_however_it_is_written(options, remedy):
    with pytest.raises(ValueError, match=remedy):
        Command(["echo"], slurm=options)


def test_options_that_only_look_alike_are_taken():
    options = ["--wait-all-nodes=1", "--cluster-constraint=a", "-Jarray", "-A", "a", "--time", "5"]
    options += ["--signal=B:SIGUSR1@60", "--signal", "B:10", "--signal=TERM@60", ":", "-n1"]
    assert Command(["echo"], slurm=options).slurm == options


def test_a_missing_sbatch_is_an_error_before_any_call(tmp_path, monkeypatch):
    f = Command([shutil.which("echo"), "{{a}}"], folder=tmp_path / "runs", slurm=[])
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RuntimeError, match="sbatch is not on the PATH"):
        minimize(f, {"a": (1, 2)}, 5)
    assert not (tmp_path / "runs").exists()
