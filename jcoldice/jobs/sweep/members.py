"""The runs that a sweep's run file stands for."""

import math
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, get_args, get_origin

from jcoldice.errors import InputError
from jcoldice.jobs.folder import Folder
from jcoldice.runfile.advice import note_on_the_scheme
from jcoldice.runfile.assumptions import assumptions, likely_slips
from jcoldice.runfile.meaning import lattice_of
from jcoldice.runfile.settings import KINDS, SECTIONS, Settings
from jcoldice.runfile.setup import input_files, prepare
from jcoldice.runfile.text import RunFile

MOST_MEMBERS = 4096


@dataclass(frozen=True)
class Member:
    """One run of a sweep.

    Attributes:
        values: The value that this run has for each swept key.
        run_file: The sweep's run file, with those values in place of the lists.
        settings: That run file's settings, with every default filled in.
        simplices: How many the initial sheet has.
    """

    index: int
    values: dict[str, Any]
    run_file: RunFile
    settings: Settings
    simplices: int
    folder: Folder


@dataclass(frozen=True)
class Sweep:
    """A sweep whose members have all been checked.

    Attributes:
        notes: What the first and the last member assume.
        slips: A warning for each of their values that looks like a slip.
    """

    members: list[Member]
    folder: Folder
    notes: list[str]
    slips: list[str]

    @property
    def shared(self) -> Settings:
        """Settings whose [output], [run] and precision are those of every member."""
        return self.members[0].settings

    @property
    def inputs(self) -> list[Path]:
        """The files from which the members start."""
        return [path for member in self.members for path in input_files(member.run_file, member.settings)]


def plan_sweep(run_file: RunFile, folder: Folder) -> Sweep:
    """Make a member for every combination of the listed values, and check each."""
    swept = swept_values(run_file)
    if not swept:
        raise InputError(f"{run_file.path}: has no list of values to sweep; give one, such as threshold = [1e-5, 1e-6]")
    count = math.prod(map(len, swept.values()))
    if count > MOST_MEMBERS:
        raise InputError(
            f"{run_file.path}: its lists make {count:,} runs, and the limit is {MOST_MEMBERS:,}; shorten them"
        )
    for key, listed in swept.items():
        if key.startswith(("output.", "run.")) and any(value != listed[0] for value in listed):
            raise run_file.error(key, "holds for the whole sweep, so it cannot be swept; give it one value")
    members, notes, slips = [], [], []
    for index, combination in enumerate(product(*swept.values())):
        values = dict(zip(swept, combination, strict=True))
        setup = prepare(run_file.with_values(values))
        simplices = setup.start.counts(lattice_of(setup.settings))[1]
        members.append(Member(index, values, setup.run_file, setup.settings, simplices, folder.member(index)))
        if index in (0, count - 1):
            notes += [*assumptions(setup), *filter(None, [note_on_the_scheme(setup)])]
            slips += likely_slips(setup)
    slips += slips_of_a_sweep(run_file, swept, members[0].settings)
    return Sweep(members, folder, list(dict.fromkeys(notes)), list(dict.fromkeys(slips)))


def slips_of_a_sweep(run_file: RunFile, swept: dict[str, list[Any]], first: Settings) -> list[str]:
    """Return a warning for each swept key that changes more than it seems to, given the first member's settings."""
    if len(set(swept.get("initial.wdm_mass_kev", ()))) < 2 or getattr(first.initial, "sigma8", None) is None:
        return []
    message = (
        "each member is normalised to sigma8 after its cut-off, so a lighter particle gets more power on large scales. "
        "To keep that power the same in all, give A_s in place of sigma8; for a table of power, leave sigma8 out"
    )
    return [str(run_file.error("initial.wdm_mass_kev", message))]


def swept_values(run_file: RunFile) -> dict[str, list[Any]]:
    """Return the keys that hold a list where a run takes one value, or a list of lists where it takes a list."""
    swept = {}
    for name, section in run_file.content.items():
        if not isinstance(section, dict):
            continue
        model = KINDS.get(str(section.get("kind"))) if name == "initial" else SECTIONS.get(name)
        for key, field in model.model_fields.items() if model else ():
            value = section.get(key)
            if isinstance(value, list) and value and (isinstance(value[0], list) or not _takes_list(field.annotation)):
                swept[f"{name}.{key}"] = value
    return swept


def _takes_list(annotation: Any) -> bool:
    return get_origin(annotation) is list or any(map(_takes_list, get_args(annotation)))
