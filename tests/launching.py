"""Starting Python on MPI ranks, or as `jax.distributed` processes on loopback."""

import os
import shutil
import socket
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and find_spec("mpi4jax")) and "JCOLDICE_TESTS_NEED_MPI" not in os.environ,
    reason="the extra 'mpi' is not installed",
)


def launch(how, count, *arguments):
    """The processes that were started; `how` is "mpi", "distributed" or "devices"."""
    command = [sys.executable, *map(str, arguments)]
    environment = {name: value for name, value in os.environ.items() if name != "JAX_NUM_CPU_DEVICES"}
    extras = [{}]
    if how == "mpi":
        command = [MPIEXEC, "-n", str(count), *command]
    if how == "distributed":
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        shared = {"JAX_COORDINATOR_ADDRESS": address, "JAX_NUM_PROCESSES": str(count), "no_proxy": "127.0.0.1"}
        extras = [shared | {"JAX_PROCESS_ID": str(rank)} for rank in range(count)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return [subprocess.Popen(command, env=environment | extra, **pipes) for extra in extras]


def finish(processes, seconds=900):
    """The highest exit status, and all that was printed to stdout and to stderr."""
    try:
        outputs = [process.communicate(timeout=seconds) for process in processes]
    finally:
        for process in processes:
            process.terminate()
    return max((process.returncode for process in processes), key=abs), *map("".join, zip(*outputs, strict=True))
