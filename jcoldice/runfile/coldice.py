"""Translate a parameter file of the authors' C++ code into the content of a run file, with that code's defaults."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jcoldice.cosmology import Cosmology
from jcoldice.errors import InputError, suggestion
from jcoldice.files import read_text

#: These keys only tune the C++, or choose among outputs that a snapshot always holds.
_TUNING = re.compile(
    r"(mesh\.(allocFactor|\w*[pP]art\w*)|projection\.\w+|glbDebug\.\w+|debug\w*|verbose|globalLog\w+|noGlobalLog|threads_per_node"
    r"|ignoreUnusedParams|init\.(maxMemPerNode|rowMajor)|cosmology\.oB|staticSolver\.gravitationalMass"
    r"|dump\.(reset|specifyProfileCenter|densityProfileCenter)|solver\.(\w*[fF]ftWisdom|\w+FileName|\w*Amr\w+|outputDir"
    r"|restartEvery|noRestart|nThreads|checkProjectedDensity|coarsenEvery|coarsenHysteresis|noRepartWeight|phSortThreshold"
    r"|refineThreshold|volumeThreshold|skipInitialPoisson|timeLimitSafety|resimulateEvery|gatheredPotentialAllocLimit))"
)
#: With these keys, the C++ approximates its projection. They change its result, and not the one here.
_APPROXIMATING = re.compile(r"projection\.\w*(Threshold|[aA]ccuracy\w*)|solver\.(maxAmrLevel|volumeThreshold)")
#: Each of these keys is supported only with the values listed.
_FIXED = {
    "solver.symmetry": ["NONE"],
    "solver.noCoarsen": ["1"],
    "solver.t0": ["0"],
    "solver.squeezeMesh": ["0"],
    "solver.resimulate": ["0"],
    "init.initTesselationType": ["ANY", "ALTERNATE"],
    **{f"units.{name}": ["1"] for name in ("length", "mass", "velocity", "H")},
}
_DUMPS = "amr caustics density fatMesh lines mesh potential radialGridDensity radialMeshDensity subsets"
_NO_LIMIT, _MOST_TIMES = 1e30, 10_000


def is_coldice(path: Path, text: str) -> bool:
    keys = re.search(r"^[^\S\n]*+-?(init|solver|dump|staticSolver)\.\w+([ \t]+[^=\s]|[:\[{])", text, re.MULTILINE)
    return (
        path.suffix.lower() != ".toml"
        and not re.search(r"^[^\S\n]*+\[", text, re.MULTILINE)
        and (path.suffix.lower() == ".ini" or bool(keys))
    )


class _Keys:
    """The keys of a parameter file, and which of them have been read. A repeated key lengthens its list of values."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.asked = path, set[str]()
        self.values: dict[str, list[str]] = {}
        self.lines: dict[str, int] = {}
        self.on_first_line: dict[str, int] = {}
        for number, line in enumerate(text.split("\n"), 1):
            found = re.match(r"[\s=:{}\[\],]*+([^\s=:{}\[\],]+)\s*+:?(.*)", line.split("#")[0])
            if not found:
                continue
            # Colons part the values too, but for the ranges of times and for a path on Windows.
            key = found[1].lstrip("-")
            apart = ";" if re.fullmatch(r"dump\.\w+At", key) else "" if key == "init.fileName" else ":"
            words = re.findall(rf"[^\s={{}}\[\],{apart}]+", found[2]) or ["1"]
            self.values.setdefault(key, []).extend(words)
            self.lines.setdefault(key, number)
            self.on_first_line.setdefault(key, len(words))

    def error(self, key: str, message: str) -> InputError:
        return InputError(
            f"{self.path}{f', line {self.lines[key]}' if key in self.lines else ''}, {key[:80]}: {message}"
        )

    def words(self, key: str) -> list[str]:
        self.asked.add(key)
        return self.values.get(key, [])

    def word(self, key: str, *choices: str) -> str:
        """Return the key's value, which must be one of the choices. The first choice is the default."""
        found = " ".join(self.words(key)) or choices[0]
        if found not in choices:
            raise self.error(key, f"{found} is not supported; {suggestion(found, choices)}")
        return found

    def numbers(self, key: str, *defaults: float, repeat: int = 0) -> list[float]:
        """Return the key's numbers, then any defaults that they lack, then the last again until there are `repeat`."""
        try:
            found = [float(word) for word in self.words(key)]
        except ValueError:
            found = [math.nan]
        if not np.isfinite(found).all() or len(found) > max(len(defaults), repeat):
            raise self.error(
                key, f"takes up to {max(len(defaults), repeat)} numbers, not {' '.join(self.values[key])!r}"
            )
        found += defaults[len(found) :]
        return found + found[-1:] * (repeat - len(found))

    def number(self, key: str, default: float) -> float:
        return self.numbers(key, default)[0]

    def whole(self, key: str, default: int, repeat: int = 1) -> list[int]:
        if any(value % 1 for value in self.numbers(key, default, repeat=repeat)):
            raise self.error(key, "must be a whole number")
        return list(map(int, self.numbers(key, default, repeat=repeat)))


def from_coldice(path: Path, text: str) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return the content of the equivalent run file, and notes on what was passed over or assumed."""
    keys, notes = _Keys(path, text), list[str]()
    if not keys.values:
        raise InputError(
            f"{path}: holds no parameters; is it the right file? For the C++ code's defaults, write init.type sineWaves"
        )
    kind = keys.word("init.type", "sineWaves", "phasedWave", "cosmo", "composite")
    usual = kind != "composite" and (kind != "sineWaves" or bool(keys.number("init.cosmo", 1)))
    if bool(keys.number("solver.cosmo", usual)) != usual:
        raise keys.error("solver.cosmo", f"must be {usual:d} for these initial conditions; leave it out")
    level = keys.whole("solver.fftGridLevel", 8)[0]
    if not 1 <= level <= 15:
        raise keys.error("solver.fftGridLevel", "must be from 1 to 15; the grid has 2 to this power voxels a side")
    content: dict[str, Any] = {"scheme": "paper", "gravity": {"grid": 2**level}}
    if usual:
        content["cosmology"] = _cosmology(keys, kind)
    else:
        content["gravity"]["constant"] = keys.number("units.G", 1) * (
            1 if kind == "composite" else keys.number("solver.mass", 1)
        )
    dim = _dimension(keys, kind, notes)
    content["initial"] = {
        "sineWaves": _sine_waves,
        "phasedWave": _phased_wave,
        "cosmo": _particles,
        "composite": _boxes,
    }[kind](keys, dim, content)
    content["refinement"] = _refinement(keys)
    content["time_step"] = _time_step(keys, usual, notes)
    if any(key.startswith(("staticSolver.", "potential.")) for key in keys.values):
        content["external"], content["time_step"] = _external(keys), {"fixed": keys.number("solver.dt", 0.01)}
        content["gravity"]["self_gravity"] = False
        notes.append("in a static potential, every step is solver.dt")
    elif kind == "composite":
        notes.append(
            "the boundaries are free, as in the C++ built with BOUNDARY_TYPE=BOXED. Its default build is periodic; "
            "for that, give --set initial.periodic=true"
        )
    if not keys.whole("solver.projectionOrder", 1)[0]:
        content["projection"] = {"profile": "constant"}
    hours = keys.number("solver.timeLimit", -1)
    if hours > 0:
        content["run"] = {"max_seconds": 3600 * hours}
    content["output"] = _output(
        keys, content.get("cosmology", {}).get("a_start", 0), keys.number("solver.aEnd" if usual else "solver.tEnd", 1)
    )
    for key, allowed in _FIXED.items():
        if any(re.sub(r"\.0*$", "", word) not in allowed for word in keys.words(key)):
            raise keys.error(key, f"changes the run, and only {' or '.join(allowed)} is supported")
    left = [key for key in keys.values if key not in keys.asked]
    idle = (
        ["solver.mass", "units.G", "solver.dt", "solver.tEnd"]
        if usual
        else ["solver.aStart", "solver.aEnd", "solver.dLogA"]
    )
    unknown = [key for key in left if not _TUNING.fullmatch(key) and key not in idle]
    if unknown:
        raise keys.error(
            unknown[0], f"is unknown, or not supported in this kind of run; {suggestion(unknown[0], keys.asked)}"
        )
    approximating = [key for key in left if _APPROXIMATING.fullmatch(key)]
    left = [key for key in left if key not in approximating]
    if "max_level" in content["refinement"] and "projection.useVerticesThreshold" not in approximating:
        approximating.append("solver.maxSimplexLevel")  # It is the default of the key above.
    if approximating:
        notes.append(
            f"with {', '.join(approximating)}, the C++ may sample some simplices or project on a coarser grid. Here "
            "the projection stays exact, so the results can differ"
        )
    return content, (*notes, *[f"passed over, as they do not change the run: {', '.join(left)}"] * bool(left))


def _dimension(keys: _Keys, kind: str, notes: list[str]) -> int:
    """Tell the dimension from the lengths of the lists. No key gives it, since the C++ has a program for each."""
    boxes = max(1, sum(word != "none" for word in keys.values.get("init.add", [])))
    lengths: list[float] = [len(keys.values.get(f"init.{key}", [])) for key in ("amplitude", "bBoxX0", "bBoxDelta")]
    for key, each in ("init.resolution", 1), ("init.velVector", 1), ("init.x0", 2), ("init.delta", 2):
        # A list runs on through all boxes, and may end early. Unless it is on one line, its first line is one box's.
        total, first = len(keys.values.get(key, [])), keys.on_first_line.get(key, 0)
        if boxes == 1 or 1 < first < total:
            lengths.append(total if boxes == 1 else first)
        else:
            whole = [dim for dim in (2, 3) if total in (dim * each * boxes, dim * (each * (boxes - 1) + 1))]
            lengths.append(whole[0] if whole else total if total <= 3 * each else 0)
    lengths += [1 + len(keys.values.get(f"init.{key}", [])) for key in ("k", "epsilon")]
    if kind == "cosmo" or {3, 6} & set(lengths):
        return 3
    notes += ["no list gives the dimension, so it is taken to be 2"] * (max(lengths) < 2)
    return 2


def _cosmology(keys: _Keys, kind: str) -> dict[str, float]:
    names = {
        "omega_m": "cosmology.oM",
        "omega_lambda": "cosmology.oL",
        "a_start": "solver.aStart",
        "h": "cosmology.h0",
        "w0": "cosmology.w",
    }
    defaults = (
        {}
        if kind == "cosmo"
        else {"omega_m": 1.0, "omega_lambda": 0.0, "a_start": 0.01 if kind == "sineWaves" else 0.05}
    )
    return defaults | {name: keys.number(key, 0) for name, key in names.items() if keys.words(key)}


def _cells(keys: _Keys, count: int) -> int:
    cells = keys.whole("init.resolution", 64, count)
    if len(set(cells)) > 1:
        raise keys.error("init.resolution", "must be the same on every axis, and for every box")
    return cells[0]


def _periodic_box(keys: _Keys, dim: int, side: float) -> float:
    """Return the side of the box. The box's corner is read and ignored, since a periodic box starts at 0 here."""
    sides = keys.numbers("init.delta", *[side] * dim, *[0] * dim)
    keys.numbers("init.x0", *[0] * 2 * dim)
    if len(set(sides[:dim])) > 1:
        raise keys.error("init.delta", "a periodic box must be a square or a cube")
    return sides[0]


def _sine_waves(keys: _Keys, dim: int, content: dict[str, Any]) -> dict[str, Any]:
    growth, side = 1.0, _periodic_box(keys, dim, 1)
    section = content.get("cosmology")
    if section:
        try:
            universe = Cosmology(section["omega_m"], section["omega_lambda"], w0=section.get("w0", -1.0))
            growth = float(universe.growth(section["a_start"]).first)
        except InputError as error:
            raise InputError(f"{keys.path}: {error}") from None
    elif side != 1:
        raise keys.error("init.delta", "must be 1 for sine waves without expansion; rescale units.G instead")
    amplitudes = keys.numbers("init.amplitude", 2 if section else 0.1, repeat=dim)
    return {
        "kind": "sine_waves",
        "cells": _cells(keys, dim),
        "amplitudes": [float(f"{growth * a:.7g}") for a in amplitudes],
    }


def _phased_wave(keys: _Keys, dim: int, content: dict[str, Any]) -> dict[str, Any]:
    first = (keys.numbers("init.epsilon", 0.5, repeat=dim - 1))[0]
    return {
        "kind": "phased_wave",
        "cells": _cells(keys, dim),
        "box": _periodic_box(keys, dim, 100),
        "a_cross": keys.number("init.aCross", 0.15),
        "kp": keys.whole("init.kp", 1)[0],
        "k": keys.whole("init.k", 1, dim - 1),
        "epsilon": keys.numbers("init.epsilon", *[first, first + 0.2][: dim - 1]),
    }


def _particles(keys: _Keys, dim: int, content: dict[str, Any]) -> dict[str, Any]:
    keys.numbers("init.x0", 0, 0, 0)
    return {"kind": "gadget", "file": " ".join(keys.words("init.fileName")) or "ics_gadget.dat"}


def _boxes(keys: _Keys, dim: int, content: dict[str, Any]) -> dict[str, Any]:
    """Translate composite initial conditions into rectangles.

    The C++ gives a box's corner and sides as points of phase space. A box without a velocity, a spin or a density of
    its own takes that of the box before it.
    """
    kinds = [kind for kind in keys.words("init.add") if kind != "none"]
    count = len(kinds)
    if not count or set(kinds) != {"box"}:
        raise keys.error("init.add", "composite initial conditions need one or more of `init.add box`")
    corners, sides = (
        np.reshape(keys.numbers(key, *([x] * dim + [0] * dim) * count), (count, 2, dim))
        for key, x in (("init.x0", -1), ("init.delta", 2))
    )
    if corners[:, 1].any() or sides[:, 1].any():
        raise keys.error(
            "init.x0" if corners[:, 1].any() else "init.delta", f"give each box {dim} numbers and then {dim} zeros"
        )
    given = keys.numbers("init.velVector", *[0] * dim * count)[: len(keys.words("init.velVector"))] or [0.0]
    while len(given) < dim * count:
        given.append(given[-dim] if len(given) >= dim else given[0])
    spins = keys.numbers("init.angularMomentum", 0, repeat=count)
    if dim == 3 and any(spins):
        raise keys.error("init.angularMomentum", "is not supported in 3D, where the C++ leaves it undefined")
    masses = np.multiply(keys.numbers("init.relativeDensity", 1, repeat=count), sides[:, 0].prod(1))
    if not (masses > 0).all():
        raise keys.error("init.delta", "every box needs sides and a relativeDensity above zero")
    masses = masses * (keys.number("solver.mass", 1) / masses.sum())
    for name, key, x in ("origin", "init.bBoxX0", -1), ("box", "init.bBoxDelta", 2):
        content["gravity"][name] = keys.numbers(key, *[x] * dim, *[0] * dim)[:dim]
    columns = {
        "centre": (corners + sides / 2)[:, 0],
        "sides": sides[:, 0],
        "velocity": np.reshape(given, (count, dim)),
        "spin": np.array(spins, float),
        "mass": masses,
    }
    rectangles = [
        {name: column[i].round(15).tolist() if name != "mass" else float(column[i]) for name, column in columns.items()}
        for i in range(count)
    ]
    return {"kind": "patches", "cells": _cells(keys, dim * count), "patches": rectangles}


def _refinement(keys: _Keys) -> dict[str, Any]:
    """Translate the refinement. The threshold is halved, since the C++ leaves the 1/2 out of equation (34)."""
    section: dict[str, Any] = {"threshold": keys.number("solver.invariantThreshold", 1e-6) / 2}
    section |= {"edge": "longest"} if keys.number("solver.splitLongestEdge", 0) else {}
    section |= {"max_level": level} if (level := keys.whole("solver.maxSimplexLevel", -1)[0]) >= 0 else {}
    return {"enabled": False} if keys.number("solver.noRefine", 0) else section


def _time_step(keys: _Keys, expanding: bool, notes: list[str]) -> dict[str, float]:
    condition = keys.word("solver.cflCondition", "CFL_RHOMAX", "CFL", "RHOMAX", "NONE")
    cfl, dynamical = keys.number("solver.cflGrid", 0.25), keys.number("solver.cflRhoMax", 0.01)
    limits = {
        "cfl": cfl if "CFL" in condition else _NO_LIMIT,
        "dynamical": dynamical if "RHOMAX" in condition else _NO_LIMIT,
    }
    notes += ["cflRhoMax follows the paper's formula, which gives shorter steps early on than the C++'s"] * (
        expanding and "RHOMAX" in condition
    )
    return limits | (
        {"expansion": keys.number("solver.dLogA", 0.1)} if expanding else {"longest": keys.number("solver.dt", 0.01)}
    )


def _external(keys: _Keys) -> dict[str, float]:
    if not keys.words("staticSolver.potential"):
        raise keys.error("staticSolver.potential", "is PLUMMER by default, which is not supported; set it to CHAOTIC")
    keys.word("staticSolver.potential", "CHAOTIC")
    return {
        "core_radius": keys.number("potential.Rc", 0.2),
        "flattening": keys.number("potential.q", 0.9),
        "chaos_radius": 1 / (keys.number("potential.epsilon", 0.5) or 1 / _NO_LIMIT),
    }


def _output(keys: _Keys, start: float, end: float) -> dict[str, Any]:
    every = {count for name in _DUMPS.split() if (count := keys.whole(f"dump.{name}Every", 0)[0]) > 0}
    times = {end, *[start] * bool(keys.number("solver.dumpInitialMesh", 0))}
    for key in (f"dump.{name}At" for name in _DUMPS.split()):
        listed = list(
            islice((time for word in keys.words(key) for time in _times(keys, key, word, end)), _MOST_TIMES + 1)
        )
        if len(listed) > _MOST_TIMES:
            raise keys.error(key, f"a run has at most {_MOST_TIMES:,} times; list fewer, or use a longer interval")
        times |= {time for time in listed if start < time < end}
    every = {count for count in every if not any(count % other == 0 for other in every - {count})}
    return {"at": sorted(times)} | ({"every": sorted(every)} if every else {})


def _times(keys: _Keys, key: str, word: str, end: float) -> Iterator[float]:
    """Yield the times of one value, which is a time, start:stop:every, start::every, or the name of a file of times."""
    forms = "a time, start:stop:every, start::every, or a file of times"
    is_file = not re.match(r"[-+:\d]|\.\d", word)
    try:
        if is_file:
            text = re.sub(r"#.*", "", read_text(keys.path.parent / word.replace("\\", "/"), 2**20))
        numbers = [float(part) for part in re.findall(r"[^\s,;]+" if is_file else r"[^:]+", text if is_file else word)]
    except InputError as error:
        raise keys.error(key, f"must be {forms}; {error}") from None
    except ValueError:
        numbers = [math.nan]
    if not np.isfinite(numbers).all() or not (
        is_file or len(numbers) == 1 or (1 < len(numbers) < 4 and numbers[-1] > 0)
    ):
        raise keys.error(key, f"{word[:80]!r} must be {forms}, with finite numbers and an interval above zero")
    if is_file or len(numbers) == 1:
        yield from numbers
        return
    first, last, step = numbers[0], min([end, *numbers[1:-1]]), numbers[-1]
    for index in range(math.floor(np.clip((last - first) / step + 1e-9, -1, _MOST_TIMES)) + 1):
        yield float(f"{first + index * step:.12g}")
