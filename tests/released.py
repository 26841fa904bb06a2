"""What a release promises. As a script, with that release installed, it records this in tests/data.

Usage: python tests/released.py VERSION
"""

import dataclasses
import inspect
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import typer

import jcoldice as jc

DATA = Path(__file__).parent / "data"
#: The run files of each release. Each has a folder of its name, with the run as far as its first snapshot.
RUNS = {
    "0.1.0": ["run.toml", "field.toml"],
    "0.2.0": ["zoom.toml", "coldice.ini", "stream.toml"],
    "0.3.0": ["hybrid.toml", "disc.toml"],
    "0.4.0": ["planck.toml"],
}


def home(version):
    return DATA / f"release_{version}"


def is_in_the_manual(owner, member):
    """The API page gives a constructor's arguments, the members that it lists, and those that a docstring names."""
    listed = runpy.run_path(str(DATA.parents[1] / "docs" / "site_hooks.py"))["MEMBERS"].get(owner.__name__, [])
    given = member in {*listed, *getattr(owner, "_fields", ()), *inspect.signature(owner).parameters}
    return given or bool(re.search(rf"^ *{member}:|`{member}\b", owner.__doc__, re.MULTILINE))


def members_of(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {*dir(kind), *fields, *getattr(kind, "__members__", ())}


def interface(members=lambda owner, member: True):
    """Every public name, member, key and flag, with the arguments of each. One that has a default ends in "="."""
    from jcoldice.cli.app import app
    from jcoldice.runfile.settings import KINDS, SECTIONS, Settings

    found = {}
    for name in jc.__all__:
        found[name] = arguments(thing := getattr(jc, name))
        if inspect.isclass(thing) and not issubclass(thing, BaseException):
            # A sheet has the members that both of its kinds have.
            kinds = thing.__subclasses__() if thing is jc.Sheet else [thing]
            for member in set.intersection(*map(members_of, kinds)):
                value = getattr(kinds[0], member, None)
                if not member.startswith("_") and members(thing, member):
                    found[f"{name}.{member}"] = [int(value)] if isinstance(value, jc.Status) else arguments(value)
    for section, model in {"top": Settings, **KINDS, **SECTIONS}.items():
        for key, field in model.model_fields.items():
            found[f"[{section}] {key}"] = ["required"] if field.is_required() else []
    for name, command in typer.main.get_command(app).commands.items():
        found |= {f"jcoldice {name} {option.opts[0]}": [] for option in command.params}
    return dict(sorted(found.items()))


def arguments(thing):
    is_options = inspect.isclass(thing) and dataclasses.is_dataclass(thing)
    if not (inspect.isfunction(thing) or hasattr(thing, "__wrapped__") or is_options):
        return []
    parameters = inspect.signature(thing).parameters.values()
    return ["*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty) for p in parameters]


def ending(folder):
    """The density at the end of a run, and the history that led to it."""
    with h5py.File(folder / "snapshot_002.h5") as last:
        time = "a" if "a" in last.attrs else "t"
        names = "density", f"history/{time}", "history/simplices", "history/kinetic", "history/energy_error"
        return np.hstack([last[name][()].ravel() for name in names])


def record_run(file):
    """Return the ending of the run, and leave only what it had written by its first snapshot."""
    folder = file.with_suffix("")
    command = "run", file, "--out", folder, "--set", "output.pictures=false"
    subprocess.run([sys.executable, "-P", "-m", "jcoldice", *command], check=True)
    found = ending(folder)
    for unwanted in ("snapshot_001.h5", "snapshot_002.h5", ".lock"):
        (folder / unwanted).unlink(missing_ok=True)
    return found


if __name__ == "__main__":
    place = home(sys.argv[1])
    endings = {Path(name).stem: record_run(place / name) for name in RUNS[sys.argv[1]]}
    np.savez_compressed(place / "results.npz", **endings)
    promised = interface(is_in_the_manual)
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in promised.items())
    (DATA / "interface.json").write_text(f"{{\n{lines}\n}}\n")
