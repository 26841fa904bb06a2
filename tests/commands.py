"""One small run file, and ways to run the command on it."""

import csv
import signal
import subprocess
import sys

import h5py
import numpy as np
from typer.testing import CliRunner

from jcoldice.cli.app import app
from jcoldice.cli.process import HANDLED_SIGNALS

RUN_FILE = """\
scheme = "paper"

[cosmology]
omega_m = 1.0
omega_lambda = 0.0
a_start = 0.01

[initial]
kind = "sine_waves"
cells = 8
amplitudes = [0.4, 0.3]

[gravity]
grid = 16

[refinement]
threshold = 5e-5

[output]
at = [0.02, 0.03, 0.04]
"""
WITH_BUDGET = RUN_FILE.replace("5e-5", "5e-5\nbudget = 300\ncoarsen = 0.25")


def jcoldice(*arguments):
    """Run the command in this process."""
    handlers = {number: signal.getsignal(number) for number in HANDLED_SIGNALS}
    try:
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def start(*arguments, **options):
    """Start the command as a process of its own."""
    command = [sys.executable, "-m", "jcoldice", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def history(folder):
    with (folder / "history.csv").open() as file:
        return list(csv.DictReader(file))


def arrays(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item[()]}) if isinstance(item, h5py.Dataset) else None)
    return found


def assert_same_run(folder, other):
    """Assert that two folders hold the same run, bit for bit, apart from the wall times."""
    assert [row | {"seconds": 0} for row in history(folder)] == [row | {"seconds": 0} for row in history(other)]
    names = sorted(file.name for file in other.glob("[!.]*"))
    assert sorted(file.name for file in folder.glob("[!.]*")) == names
    for name in (name for name in names if name.endswith(".h5")):
        found, expected = (arrays(place / name) | {"history/seconds": 0} for place in (folder, other))
        np.testing.assert_equal(found, expected)
