"""What a release promises. As a script, with that release installed, it records this in the folder given."""

import dataclasses
import inspect
import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import typer
from commands import RUN_FILE, arrays

import jcoldice as jc
from jcoldice.cli.app import app
from jcoldice.run.describe import describe
from jcoldice.run.settings import KINDS, SECTIONS, Settings


def interface():
    """Every public name, member, key and flag; for each, its arguments in order or its default."""
    found = {}
    for name in jc.__all__:
        found[name] = arguments(thing := getattr(jc, name))
        if inspect.isclass(thing) and not issubclass(thing, BaseException):
            fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            for member in {*vars(thing), *fields, *getattr(thing, "__members__", ())}:
                value = getattr(thing, member, None)
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = [int(value)] if isinstance(value, jc.Status) else arguments(value)
    for section, model in {"top": Settings, **KINDS, **SECTIONS}.items():
        for key, field in model.model_fields.items():
            found[f"[{section}] {key}"] = ["required"] if field.is_required() else []
    for name, command in typer.main.get_command(app).commands.items():
        found |= {f"jcoldice {name} {option.opts[0]}": [repr(option.default)] for option in command.params}
    return dict(sorted(found.items()))


def arguments(thing):
    if not (inspect.isfunction(thing) or hasattr(thing, "__wrapped__") or dataclasses.is_dataclass(thing)):
        return []
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(thing).parameters.values()
    ]


def defaults(folder):
    """The settings that the shortest run file of each kind comes to."""
    found = {}
    for kind, more in {"sine_waves": "[cosmology]", "patch": "[external]", "spectrum": "wdm_mass_kev = 0.1"}.items():
        (path := folder / "short.toml").write_text(f'[output]\nat = 0.5\n[initial]\nkind = "{kind}"\n{more}\n')
        for name, section in describe(path, [])["settings"].items():
            values = section.items() if isinstance(section, dict) else [("", section)]
            found |= {f"{kind} {name}.{key}": value for key, value in values}
    path.unlink()
    return found


def gradient():
    def loss(amplitudes, omega_m):
        cosmology = jc.Cosmology(omega_m)
        sheet = jc.sine_waves(amplitudes, 8, cosmology).with_capacity(1500)
        return (jc.density(jc.evolve(sheet, jc.Solver(16, cosmology, jc.Refinement(5e-5)), 0.035), 16) ** 2).mean()

    return np.hstack(jax.tree.leaves(jax.jit(jax.value_and_grad(loss, (0, 1)))(jnp.array([0.4, 0.3]), 0.3)))


def free_patch():
    grid = jc.Grid((12, 12), 4.0, -2.0, periodic=False)
    solver = jc.Solver(grid, external=jc.ChaoticPotential(), gravitational_constant=0.05)
    state = jc.simulate(jc.patch([1.0, 0.0], [0.0, 0.4], 0.5, 2), solver, 1.0)
    return np.hstack([state.sheet.x.ravel(), state.steps, state.energy.error])


def random_field_in_3d():
    """From the release's own noise, since JAX's float32 normals differ in their last bits between its versions."""
    cosmology, noise = jc.Cosmology(0.3), np.load(Path(__file__).parent / "data" / "release_0.1.0" / "noise.npy")
    np.testing.assert_allclose(jc.white_noise(1, (8, 8, 8)), noise, atol=1e-5)
    sheet = jc.gaussian_sheet(noise, lambda k: 3 * jnp.exp(-(k**4)), 10.0, cosmology)
    return np.asarray(jc.density(jc.simulate(sheet, jc.Solver(8, cosmology), 1.0), 4)).ravel()


RESULTS = [gradient, free_patch, random_field_in_3d]


def ending(folder):
    last = arrays(folder / "snapshot_002.h5")
    names = "density", "history/a", "history/simplices", "history/kinetic", "history/energy_error"
    return np.hstack([last[name].ravel() for name in names])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (home := Path(sys.argv[1])).mkdir(parents=True)
    (home / "run.toml").write_text(RUN_FILE + "pictures = false\n")
    subprocess.run([sys.executable, "-m", "jcoldice", "run", home / "run.toml", "--out", home / "run"], check=True)
    np.savez_compressed(home / "results.npz", run=ending(home / "run"), **{case.__name__: case() for case in RESULTS})
    for unwanted in ("snapshot_001.h5", "snapshot_002.h5", ".lock"):
        (home / "run" / unwanted).unlink(missing_ok=True)
    for name, content in ("interface", interface()), ("defaults", defaults(home)):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (home / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
