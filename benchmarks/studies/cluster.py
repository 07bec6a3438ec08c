"""A real Slurm of one node, on loopback and in a folder of its own. It needs root."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

_PROGRAMS = ("mungekey", "munged", "slurmctld", "slurmd", "sbatch")
_HOST = socket.gethostname().partition(".")[0]
_SETTINGS = """\
ClusterName=kgdet
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1,bf_interval=1
MessageTimeout=4
ReturnToService=2
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr={address} CPUs=8
PartitionName=all Nodes=ALL Default=YES State=UP
PartitionName=short Nodes=ALL MaxTime=1 State=UP
"""


def obstacle() -> str | None:
    """Say why no cluster can be started here, if none can."""
    if not all(map(shutil.which, _PROGRAMS)) or os.geteuid() != 0:
        return "needs Slurm and munge, and root"
    # Slurm listens either everywhere, or where the machine's name leads.
    with suppress(OSError):
        if socket.gethostbyname(socket.gethostname()).startswith("127."):
            return None
    return "needs a host name that leads to loopback"


class Cluster:
    def __init__(self, folder: Path) -> None:
        self.node, self._folder = _HOST, folder
        self._daemons: dict[str, subprocess.Popen[bytes]] = {}

    def ask(self, *command: str) -> str:
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    def start(self, daemon: str, *options: str) -> None:
        with (self._folder / f"{daemon}.log").open("ab") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._daemons[daemon] = subprocess.Popen([daemon, *options], process_group=0, **streams)

    def stop(self, daemon: str) -> None:
        with self._daemons.pop(daemon) as process:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)
            process.kill()

    def wait_for(self, answer: str, *command: str) -> None:
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            with suppress(subprocess.CalledProcessError):
                if self.ask(*command) == answer:
                    return
            time.sleep(0.2)
        logs = "\n".join(log.read_text()[-2000:] for log in self._folder.glob("*.log"))
        raise TimeoutError(f"{command} never answered {answer!r}.\n{logs}")

    def wait_until_idle(self) -> None:
        self.wait_for("idle", "sinfo", "--noheader", "--format=%T")

    def cancel_all(self) -> None:
        self.ask("scancel", "--user=root")
        self.wait_for("", "squeue", "--noheader")


@contextmanager
def running_cluster() -> Iterator[Cluster]:
    """Start one, and point Slurm's commands at it through this process's environment."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        address = socket.gethostbyname(socket.gethostname())
        with socket.create_server((address, 0)) as one, socket.create_server((address, 0)) as two:
            ports = [one.getsockname()[1], two.getsockname()[1]]
        settings = _SETTINGS.format(host=_HOST, address=address, ports=ports, folder=folder)
        (folder / "slurm.conf").write_text(settings)
        stack.enter_context(patch.dict(os.environ, SLURM_CONF=str(folder / "slurm.conf")))

        cluster = Cluster(folder)
        cluster.ask("mungekey", "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        cluster.start(
            "munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files
        )
        stack.callback(cluster.stop, "munged")
        cluster.wait_for("", "test", "-S", f"{folder}/munge.socket")
        for daemon in ("slurmctld", "slurmd"):
            cluster.start(daemon, "-D")
            stack.callback(cluster.stop, daemon)
        cluster.wait_until_idle()
        stack.callback(cluster.cancel_all)
        yield cluster
