"""The whole of a run file, as a model that checks its keys."""

from functools import reduce
from operator import or_
from pathlib import PureWindowsPath
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from jcoldice.dynamics.schemes import SCHEMES
from jcoldice.runfile.keys import Section
from jcoldice.runfile.sections import (
    CosmologySection,
    ExternalSection,
    GravitySection,
    OutputSection,
    ProjectionSection,
    RefinementSection,
    RunSection,
    TimeStepSection,
    ZoomSection,
)
from jcoldice.runfile.starts import STARTS
from jcoldice.runfile.starts.base import StartKeys
from jcoldice.runfile.survey_sections import LightConeSection, MeasureSection
from jcoldice.runfile.text import RunFile

#: These are the keys of [initial], for each of its kinds.
KINDS: dict[str, type[StartKeys]] = {kind: start.Keys for kind, start in STARTS.items()}

if TYPE_CHECKING:
    KeysOfAnyKind = StartKeys
    SchemeName = str
else:
    KeysOfAnyKind = reduce(or_, KINDS.values())
    SchemeName = Literal[tuple(SCHEMES)]


class Settings(Section):
    """Keys that stand before the first section."""

    scheme: SchemeName | None = Field(
        None,
        description="The force and the steps. Default: hybrid for a spectrum or a particle file, unless refinement is "
        "asked for, and else accurate.",
    )
    strict: bool | None = Field(
        None,
        description="Stop if a body is unresolved or leaves its grid, and do not only warn. Default: unless paper.",
    )
    precision: Literal["float64", "float32"] = Field(
        "float64", description="The precision of the solver and its snapshots."
    )
    cosmology: CosmologySection | None = None
    initial: KeysOfAnyKind = Field(discriminator="kind")
    gravity: GravitySection = Field(default_factory=lambda: GravitySection.model_validate({}))
    zoom: ZoomSection | None = None
    external: ExternalSection | None = None
    projection: ProjectionSection = Field(default_factory=lambda: ProjectionSection.model_validate({}))
    refinement: RefinementSection = Field(default_factory=lambda: RefinementSection.model_validate({}))
    time_step: TimeStepSection = Field(default_factory=lambda: TimeStepSection.model_validate({}))
    output: OutputSection
    measure: MeasureSection | None = None
    light_cone: LightConeSection | None = None
    run: RunSection = Field(default_factory=lambda: RunSection.model_validate({}))


class Measuring(Section):
    """The sections that `jcoldice measure` reads, which may be all that its run file has."""

    cosmology: CosmologySection | None = None
    measure: MeasureSection | None = None
    light_cone: LightConeSection | None = None


SECTIONS: dict[str, type[Section]] = {
    "cosmology": CosmologySection,
    "gravity": GravitySection,
    "zoom": ZoomSection,
    "external": ExternalSection,
    "projection": ProjectionSection,
    "refinement": RefinementSection,
    "time_step": TimeStepSection,
    "output": OutputSection,
    "measure": MeasureSection,
    "light_cone": LightConeSection,
    "run": RunSection,
}


def is_written(run_file: RunFile, key: str) -> bool:
    """Return whether the run file or --set gives a key such as "gravity.grid"."""
    section, _, name = key.rpartition(".")
    return name in ((run_file.content.get(section) or {}) if section else run_file.content)


def shaping_settings(settings: Settings) -> dict[str, Any]:
    """Return the settings that shape the result, each under a name such as "gravity.grid"."""
    sections = settings.model_dump(exclude={"run", "output", "measure", "precision", "scheme", "strict"})
    sections["initial"].pop("nodes", None)  # They have become `cells`.
    values = {f"{name}.{key}": value for name, section in sections.items() for key, value in (section or {}).items()}
    values |= {name: section is not None for name, section in sections.items()}  # An empty section may have a meaning.
    values |= {"precision": settings.precision, "scheme": settings.scheme}
    return values | {
        key: PureWindowsPath(values[key]).name for key in ("initial.file", "initial.noise") if values.get(key)
    }
