"""Damaged and outsized files are read or refused with an InputError, in little time and memory."""

import contextlib
import math
import random
import re
import signal
import struct
import sys
import warnings

import numpy as np
import psutil
import pytest
from particle_files import particles, write_binary

import jcoldice as jc
from jcoldice.formats.tables import read_table
from jcoldice.runfile.coldice import is_coldice
from jcoldice.runfile.text import read_run_file
from jcoldice.runfile.validation import given_settings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps on time and memory are Linux's")
SECONDS, BYTES = 5, 2**30

K = np.geomspace(1e-4, 10, 24)
ROWS = "".join(f"{k:.5E} {4e6 * k / (1 + (k / 0.02) ** 3):.5E}\n" for k in K)
TABLES = [
    "# P(k) at redshift z=0\n# number of wavenumbers equal to 24\n# 1:k (h/Mpc) 2:P (Mpc/h)^3\n" + ROWS,
    "log10 k [h Mpc^-1];log10 P;a = 0.5\n" + "".join(f"{x:.3f};{x + 6:.3f}\n" for x in np.log10(K)),
    "# k/h CDM baryon photon nu mass_nu total\n" + "".join(f"{k:.5E}" + f" {1e7 / (1 + k):.5E}" * 6 + "\n" for k in K),
]
RUN_FILES = [
    'scheme = "paper"\n[cosmology]\nomega_m = 0.3\n[initial]\nkind = "sine_waves"\namplitudes = [0.4, 0.3]\n'
    "cells = 8\n[gravity]\ngrid = 16 # voxels\n[output]\nat = [0.02, 0.03]\npictures = false\n",
    "output.at = [1]\n[initial]\nkind = 'patches'\n[[initial.patches]]\ncentre = [0, 0]\nsides = [1, 1]\nmass = 1\n",
]
PARAMETER_FILES = [
    "init.type sineWaves\ninit.amplitude 4 3\ninit.resolution 8 8\ncosmology.oM 0.3\nsolver.aStart 0.01\n"
    "solver.fftGridLevel 4\ndump.meshEvery 10\ndump.densityAt 0.02:0.03:0.01\n",
    "init.type composite\nsolver.mass 3\ninit.add box\ninit.x0 0 0 0 0\ninit.delta 0.4 0.2 0 0\n"
    "init.velVector -0.1 0.3\nstaticSolver.potential CHAOTIC\npotential.epsilon 0.5\n",
    "init.type phasedWave\ninit.k 1\ninit.epsilon 0.5\nsolver.cflCondition CFL\nsolver.timeLimit 1\n",
]
NUMBERS = [
    "0",
    "-1",
    "1e308",
    "-1e308",
    "1e-320",
    "1e999",
    "nan",
    "inf",
    "9" * 400,
    "0x" + "f" * 5000,
    "[]",
    "{}",
    '""',
]
MARKS = [*"[](){}\"'#=.,;:|\\/^ \t\n\0\x1b\u00b2\u0663\u202e\ufeff", "a.", "h ", "pc", "z=", "1:k"]


@contextlib.contextmanager
def capped():
    """Fail a block that takes too much of the processor's time, which a busy machine does not lengthen, or memory."""
    import resource

    def out_of_time(*_):
        pytest.fail(f"a reader took more than {SECONDS} s")

    handler, (soft, hard) = signal.signal(signal.SIGPROF, out_of_time), resource.getrlimit(resource.RLIMIT_AS)
    cap = psutil.Process().memory_info().vms + BYTES
    resource.setrlimit(resource.RLIMIT_AS, (cap if soft == resource.RLIM_INFINITY else min(cap, soft), hard))
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))
        signal.signal(signal.SIGPROF, handler)


def read(file):
    if file.suffix == ".gadget":
        found = jc.read_gadget(file)
        assert np.isfinite([found.box, found.rms_displacement, found.velocity_ratio]).all()
        return found
    if file.suffix == ".txt":
        is_coldice(file, file.read_bytes().decode("latin-1"))  # `info` asks this of every table.
        return read_table(file)
    return given_settings(read_run_file(file))


def damaged_text(text, chance):
    words = re.findall(r"[\w.+-]+|.|\n", text)
    for _ in range(chance.randint(1, 3)):
        place = chance.randrange(len(words))
        kind = chance.randrange(6)
        if kind < 3:
            place = chance.choice([i for i, word in enumerate(words) if word[-1:].isdigit()])
            words[place] = chance.choice(NUMBERS)
        elif kind == 3:
            words[place] += chance.choice(MARKS) * chance.choice([1, 1, 2, 40, 3000])
        else:
            words[place] = chance.choice(["", chance.choice(words)])
    data = "".join(words).encode(chance.choice(["utf-8"] * 7 + ["utf-16"]))
    return data[: chance.randrange(len(data))] if chance.random() < 0.1 else data


def damaged_bytes(data, chance):
    data = bytearray(data)
    for _ in range(chance.randint(1, 3)):
        real = struct.pack("<d", chance.choice([0, -1, 1e-320, 1e-200, 1e-30, 1e30, 1e200, math.inf, math.nan]))
        whole = struct.pack("<I", chance.choice([0, 1, 8, 256, 2**31 - 1, 2**32 - 1]))
        new = chance.choice([real, real, whole, chance.randbytes(4)])
        place = 4 + len(new) * chance.randrange(chance.choice([180, 180, 180, len(data) - 4]) // len(new))
        data[place : place + len(new)] = new
    return bytes(data[: chance.randrange(len(data))] if chance.random() < 0.1 else data)


@pytest.mark.parametrize(("suffix", "cases"), [(".txt", 400), (".toml", 400), (".ini", 400), (".gadget", 100)])
def test_a_damaged_file_is_read_or_refused(tmp_path, suffix, cases):
    file, chance, refused = tmp_path / f"input{suffix}", random.Random(2016), 0
    if suffix == ".gadget":
        layouts = [{"mass": 1.0}, {"version": 2, "real": "f8", "integer": "u8"}]
        samples = [write_binary(file, *particles(n=6), **layout).read_bytes() for layout in layouts]
    else:
        samples = {".txt": TABLES, ".toml": RUN_FILES, ".ini": PARAMETER_FILES}[suffix]
    for sample in samples:
        file.write_bytes(sample if suffix == ".gadget" else sample.encode())
        read(file)
    for _ in range(cases):
        file.write_bytes((damaged_bytes if suffix == ".gadget" else damaged_text)(chance.choice(samples), chance))
        try:
            with capped():
                read(file)
        except jc.InputError:
            refused += 1
    assert 0 < refused < cases


OUTSIZED = {
    "one line.txt": (lambda: "1 " * 2**23, "line 1: .* limit of 8,192"),
    "brackets.txt": (lambda: "# " + "(" * 900_000 + "\n" + ROWS, "line 1: .* limit of 8,192"),
    "header.txt": (lambda: "# (((((((\n" * 8000 + ROWS, "header, above line 8001, .* limit of 65,536"),
    "blank.txt": (lambda: "\n" * 2**22, "more lines than the limit"),
    "key.toml": (lambda: "\n" + "a." * 20_000 + "a = 1", "line 2 has a dotted key"),
    "quoted key.toml": (lambda: "[" + '\'a\' . "\\"".' * 10_000 + "a]", "dotted key"),
    "typeset key.toml": (lambda: "a.\u00a0" * 20_000 + "a = 1", "dotted key"),
    "tables.toml": (lambda: "a = " + "{a.a.a.a.a.a.a.a = " * 200 + "1" + "}" * 200, "nested too deeply"),
    "times.ini": (lambda: "dump.meshAt" + " 0:1:0.001" * 50_000, "at most 10,000 times"),
    "empty.ini": (lambda: "", "holds no parameters"),
    "comments.ini": (lambda: "# init.type cosmo\n" + "\n" * 500_000, "holds no parameters"),
}


@pytest.mark.parametrize("name", OUTSIZED)
def test_a_file_past_a_limit_is_refused_at_once(tmp_path, name):
    content, message = OUTSIZED[name]
    (file := tmp_path / name).write_text(content())
    with capped(), pytest.raises(jc.InputError, match=message):
        read(file)


@pytest.mark.parametrize("unit", ["(", "h ", "pc ", "(pc", " ", "redshift ", "k,", "1"])
def test_a_line_at_the_limit_is_quick_whatever_it_repeats(tmp_path, unit):
    (file := tmp_path / "table.txt").write_text(("# z" + unit * 8192)[:8191] + "x\n" + ROWS)
    with capped():
        np.testing.assert_allclose(read_table(file, "power", k_unit="h/Mpc").k, K, rtol=1e-5)


@pytest.mark.parametrize("name", ["~no such user/table.txt", "a" * 5000], ids=["no home", "too long"])
def test_a_path_that_cannot_exist_is_refused(tmp_path, name):
    (file := tmp_path / "run.toml").write_text("")
    for reader in (read_table, jc.read_gadget):
        with pytest.raises(jc.InputError, match="check the path"):
            reader(read_run_file(file).locate(name))
