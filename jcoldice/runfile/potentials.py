"""The external potential of a run file: which keys each kind takes, and the function that they stand for."""

from typing import Any

from jcoldice.forces.galactic import Galactic
from jcoldice.forces.potentials import ChaoticPotential, Potential
from jcoldice.runfile.sections import OnePotential
from jcoldice.runfile.settings import Settings
from jcoldice.runfile.text import RunFile

#: The keys of each kind, with their defaults. A key that has None must be given.
_KEYS: dict[str, dict[str, float | None]] = {
    "chaotic": {"core_radius": 0.2, "flattening": 0.9, "chaos_radius": 2.0},
    "point_mass": {"mass": None},
    "plummer": {"mass": None, "radius": None},
    "nfw": {"mass": None, "radius": None},
    "logarithmic": {"speed": None, "core_radius": 0.0, "flattening": 1.0},
    "miyamoto_nagai": {"mass": None, "radius": None, "height": None},
}


def with_potential_completed(run_file: RunFile, settings: Settings, dim: int) -> Settings:
    """Check the keys of [external] against its kind, and fill in those that are left out."""
    section = settings.external
    if section is None or section.kind == "none":
        return settings.model_copy(update={"external": None})

    def completed(part: Any, number: int = 0) -> Any:
        def refusal(key: str, message: str) -> Exception:
            if number:
                return run_file.error("external.parts", f"in part {number}, {key} {message}")
            return run_file.error(f"external.{key}", message)

        keys: dict[str, Any] = _KEYS[part.kind] | ({} if part.kind == "chaotic" else {"centre": [0.0] * dim})
        extra = [key for key, value in part if value is not None and key not in (*keys, "kind")]
        if extra:
            raise refusal(extra[0], f'is not for kind = "{part.kind}", which takes {", ".join(keys)}; set the kind')
        missing = [key for key, value in part.with_defaults(**keys) if value is None and key in keys]
        if missing:
            raise refusal(missing[0], f'is missing; kind = "{part.kind}" needs it')
        if part.centre is not None and len(part.centre) != dim:
            raise refusal("centre", f"must have {dim} numbers, like the sheet's positions")
        return part.with_defaults(**keys)

    if section.parts is not None:
        beside = [key for key, value in section if value is not None and key != "parts"]
        if beside:
            raise run_file.error(f"external.{beside[0]}", "stands beside parts; move it under [[external.parts]]")
        section = section.model_copy(update={"parts": [completed(part, n) for n, part in enumerate(section.parts, 1)]})
    else:
        section = completed(section.with_defaults(kind="chaotic"))
    if section.kind == "chaotic" and dim != 2:
        raise run_file.error("external", "the chaotic potential is two-dimensional; give another kind, or run in 2D")
    if section.kind == "chaotic" and not section.core_radius:
        raise run_file.error("external.core_radius", "must be greater than 0 in the chaotic potential")
    if section.kind != "chaotic" and settings.cosmology is not None:
        raise run_file.error("external", "a galaxy's potential is for runs without expansion; remove [cosmology]")
    return settings.model_copy(update={"external": section})


def potential_of(settings: Settings) -> Potential | None:
    section = settings.external
    if section is None:
        return None

    def parameters(part: OnePotential) -> dict[str, Any]:
        given = {key: value for key, value in part if value is not None and key not in ("kind", "mass")}
        return given if part.mass is None else given | {"strength": settings.gravity.constant * part.mass}

    if section.kind == "chaotic":
        return ChaoticPotential(**parameters(section))
    parts = section.parts or [section]
    return Galactic(tuple(part.kind for part in parts), tuple(map(parameters, parts)))
