"""A scheme is a choice of parts, and of defaults."""

from dataclasses import dataclass

from jcoldice.dynamics.integrators import BullFrog, EvenBullFrog, Leapfrog, StrainLimitedLeapfrog
from jcoldice.fft_poisson.potential import Kind
from jcoldice.refine.options import PAPERS_THRESHOLD


@dataclass(frozen=True)
class Parts:
    """The integrator and the Green's function of a scheme, and its defaults for the options that are left out."""

    integrator: type[Leapfrog]
    green: Kind
    centred: bool
    threshold: float | str
    limits: tuple[float | None, float, float]  # These are `cfl`, `dynamical` and `expansion`.
    voxels_a_cell: tuple[int, int]  # The default grid is so much finer than the lattice, in 2D and in 3D.
    as_published: bool = False  # Nothing is added to the paper's method unless it is asked for.
    on_lattice: bool = False  # The run reads the nodes as one dense lattice, and never the simplices.
    substeps: bool = False  # This is the default of a zoom's `substeps`.

    @property
    def deconvolves(self) -> bool:
        return self.green != "plain"


def _paper(expanding: bool, self_gravity: bool, levels: int) -> Parts:
    return Parts(Leapfrog, "plain", False, PAPERS_THRESHOLD, (0.25, 0.1, 0.1), (2, 2), as_published=True)


def _accurate(expanding: bool, self_gravity: bool, levels: int) -> Parts:
    integrator = Leapfrog if not self_gravity else BullFrog if expanding else StrainLimitedLeapfrog
    limits = None, 0.3 if expanding else 0.1, 0.5
    return Parts(integrator, "nested" if levels else "sharp", True, "auto", limits, (4, 3))


def _hybrid(expanding: bool, self_gravity: bool, levels: int) -> Parts:
    green: Kind = "nested clouds" if levels else "clouds"
    return Parts(EvenBullFrog, green, True, "auto", (None, 0.3, 0.5), (4, 4), on_lattice=True, substeps=True)


SCHEMES = {"paper": _paper, "accurate": _accurate, "hybrid": _hybrid}
