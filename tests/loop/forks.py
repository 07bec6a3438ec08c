"""Child processes that start with torch already imported."""

import multiprocessing
import os
import pickle
import resource
import signal
import traceback
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def forked(work):
    """Run `work` in a process group of its own. Yield its id, and a wait for what it returns."""
    reader, writer = multiprocessing.Pipe(duplex=False)
    if (pid := os.fork()) == 0:
        try:
            os.setpgid(0, 0)
            signal.signal(signal.SIGINT, signal.default_int_handler)
            writer.send_bytes(pickle.dumps((True, work())))
        except BaseException:
            writer.send((False, traceback.format_exc()))
        finally:
            os._exit(0)
    os.setpgid(pid, pid)
    writer.close()

    def answer():
        assert reader.poll(120), "the child gave no answer"
        returned, value = reader.recv()
        assert returned, value
        return value

    try:
        yield pid, answer
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
        reader.close()


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def limit_files_to(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
