"""What a run is to compute. Numbers are traced, and shapes and choices are static."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jcoldice.aliases import LEFT_OUT, LeftOut, Number, Scalar, as_float, given_or, with_values
from jcoldice.arguments import positive, public
from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.schemes import SCHEMES, Parts
from jcoldice.dynamics.time_step import TimeStep
from jcoldice.errors import (
    InputError,
    counts_per_axis,
    is_concrete,
    per_axis,
    require_choice,
    require_complex128,
    require_float64,
)
from jcoldice.forces.patches.options import Zoom
from jcoldice.forces.potentials import Potential
from jcoldice.loops.closure import as_pytree
from jcoldice.mesh_arrays.bodies import followed_centre
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.options import Projection
from jcoldice.refine.options import Refinement

GridLike = Grid | int | Sequence[int]
_LEAST_SOFTENING = 0.005


class Solver(eqx.Module):
    """The forces, the refinement and the time step of a run.

    The constructor fills in the options that were left out, and `dataclasses.replace` keeps those values. Those that
    depend on the sheet stay `LEFT_OUT` or None until a run begins, and all do while the scheme is open.

    Args:
        grid: The gravity grid: voxels a side for a periodic sheet, or a `Grid`. The default suits the sheet. With
            None, the sheet has no gravity of its own.
        cosmology: With it, time is the scale factor and the coordinates are supercomoving. The default is the sheet's.
        refinement: With None, the mesh stays as it is. The accurate scheme refines by default.
        time_step: The step limits.
        external: A potential, as a JAX function of one position, or of a position and the sheet's time. Its
            acceleration is minus its gradient. See also `from_galax`.
        self_gravity: False keeps the grid for the CFL limit and the density only. The default is True, except for a
            tracer: a sheet with `external` or `forces` and no grid, or in a run file a patch that is given no mass.
        gravitational_constant: G, without expansion: the Laplacian of the potential is 4 pi G rho.
        projection: How the mass reaches the grid.
        precision: "float64", or "float32", which also works with `jax_enable_x64` off. A run rounds its
            sheet and its parameters to this.
        scheme: "paper"; or "accurate", with a centred deposit, a Green's function without the grid's windows, and long
            steps; or "hybrid", for periodic boxes with haloes, where the nodes of wound cells become particles. The
            default is "hybrid" for a random field or a particle file, unless the solver asks for refinement or for
            something else that this scheme lacks, and "accurate" for all else.
        zoom: Nested patches, which resolve the force in the cores of haloes.
        forces: Further force terms. Each is a JAX function of the sheet that returns three things: the acceleration
            of each node; the energy per unit mass at each node; and one over the square of the force's shortest
            time scale, which limits the step. It may not depend on u, or a step could not be undone.
        observer: A JAX function of the sheets before and after a step, which returns an array of floats or a dict of
            them. The run adds these up in `State.observed`, and derivatives pass through that sum.
        conserve_momentum: "total" takes off the net force that the sheet's own gravity gives it. True also makes the
            deposit and the interpolation match, so that none of several bodies pulls on itself. That samples each
            simplex, so these should be under about 4 voxels long. Without expansion, the default is one of the two.
        follow_centre: Keep the middle of a free grid on the sheet's centre of mass, or with "core" on that of its
            inner part. The grid's origin then has no effect. A default grid follows the sheet.
        strict: Refuse a run in which a body is not resolved, and stop one in which it leaves the grid. With False,
            which is the default of the paper's scheme, those are warnings.
        softening: Add a short-range force between wound nodes, which resolves haloes. This is its Plummer-equivalent
            comoving softening, in spacings of the nodes; 0.04 is usual. It needs the hybrid scheme.
    """

    grid: GridLike | LeftOut | None = eqx.field(static=True)
    cosmology: Cosmology | None
    refinement: Refinement | None
    time_step: TimeStep
    external: Potential | None
    self_gravity: bool = eqx.field(static=True)
    gravitational_constant: Scalar
    projection: Projection = eqx.field(static=True)
    precision: str = eqx.field(static=True)
    scheme: str | None = eqx.field(static=True)
    zoom: Zoom | None
    forces: tuple[Callable, ...]
    observer: Callable | None
    conserve_momentum: bool | str | None = eqx.field(static=True)
    follow_centre: bool | str | None = eqx.field(static=True)
    strict: bool = eqx.field(static=True)
    softening: float | None = eqx.field(static=True)

    @public
    def __init__(
        self,
        grid: GridLike | LeftOut | None = LEFT_OUT,
        cosmology: Cosmology | None = None,
        refinement: Refinement | LeftOut | None = LEFT_OUT,
        time_step: TimeStep | None = None,
        *,
        external: Potential | None = None,
        self_gravity: bool | None = None,
        gravitational_constant: Number = 1.0,
        projection: Projection | None = None,
        precision: str = "float64",
        scheme: str | None = None,
        zoom: Zoom | None = None,
        forces: Sequence[Callable[[Sheet], tuple]] = (),
        observer: Callable[[Sheet, Sheet], PyTree] | None = None,
        conserve_momentum: bool | Literal["total"] | None = None,
        follow_centre: bool | Literal["core"] | None = None,
        strict: bool | None = None,
        softening: float | None = None,
    ) -> None:
        require_choice("precision", precision, ["float64", "float32"])
        if not isinstance(forces, list | tuple) or not all(map(callable, forces)):
            raise InputError(f"forces must be a list of functions of a sheet, not {forces!r}")
        self.grid = tuple(np.asarray(grid).tolist()) if np.ndim(grid) else grid  # type: ignore[arg-type]
        self.cosmology, self.precision = cosmology, precision
        self.gravitational_constant = positive("gravitational_constant", gravitational_constant)
        self.external = as_pytree(external, "external", "one position")
        self.observer = as_pytree(observer, "observer", "the sheets before and after a step")
        self.forces = tuple(as_pytree(force, "a force", "a sheet") for force in forces)
        if self_gravity is None:
            self_gravity = not isinstance(grid, LeftOut) or (external is None and not forces)
        self.self_gravity = bool(self_gravity) and grid is not None
        self.zoom = zoom if zoom is not None and zoom.levels else None
        self.conserve_momentum = _flag_or("total", "conserve_momentum", conserve_momentum)
        self.follow_centre = _flag_or("core", "follow_centre", follow_centre)
        self.refinement, self.time_step = refinement, time_step or TimeStep()  # type: ignore[assignment]
        self.projection = projection or Projection()
        self.softening = None if softening is None else per_axis("softening", softening, 1)[0]
        self.scheme = "hybrid" if scheme is None and softening is not None else scheme
        if self.scheme is None and self.beyond_the_hybrid_scheme():
            self.scheme = "accurate"
        if self.scheme is not None:
            require_choice("scheme", self.scheme, SCHEMES)
            for name, value in self._of_the_scheme().items():
                setattr(self, name, value)
        self.strict = not self.parts.as_published if strict is None else bool(strict)
        self._require_options_that_agree()

    @property
    def parts(self) -> Parts:
        """The parts of the scheme. While that is open, they are the accurate one's."""
        levels = self.zoom.levels if self.zoom else 0
        parts = SCHEMES[self.scheme or "accurate"](self.cosmology is not None, self.self_gravity, levels)
        return replace(parts, green="sampled") if self.conserve_momentum is True and parts.deconvolves else parts

    def _of_the_scheme(self) -> dict[str, Any]:
        """Return the options that a scheme has defaults for, with those filled in."""
        parts, given, rule, zoom = self.parts, self.time_step, self.refinement, self.zoom
        cfl, dynamical, expansion = map(given_or, (given.cfl, given.dynamical, given.expansion), parts.limits)
        free = self.grid is None or (isinstance(self.grid, Grid) and not self.grid.periodic)
        if self.cosmology is None and not (free or parts.as_published):
            dynamical = given.dynamical  # Its default depends on whether the sheet brings a cosmology.
        if isinstance(rule, Refinement):
            rule = replace(rule, threshold=given_or(rule.threshold, parts.threshold))
        if zoom is not None and zoom.substeps is None:
            zoom = with_values(zoom, substeps=parts.substeps)
        time_step = TimeStep(cfl, dynamical, expansion, given.fixed, given.longest, given.steps)
        projection = self.projection._filled(parts.centred)
        filled: dict[str, Any] = {"time_step": time_step, "refinement": rule, "zoom": zoom, "projection": projection}
        if self.conserve_momentum is None and (self.cosmology is not None or parts.as_published):
            filled["conserve_momentum"] = False
        if self.follow_centre is None and not isinstance(self.grid, LeftOut):
            filled["follow_centre"] = False
        return filled

    def beyond_the_hybrid_scheme(self) -> str | None:
        """Return the first thing that this solver asks for and the hybrid scheme lacks, if there is one."""
        step, filled = self.time_step, SCHEMES["hybrid"](True, True, 0).limits[1:]
        limits = [step.cfl, step.longest]
        for limit, default in zip((step.dynamical, step.expansion), filled, strict=True):
            is_the_default = not is_concrete(limit) or np.allclose(given_or(limit, default), default)
            if self.scheme is None or not is_the_default:  # A named scheme has had its own limits filled in.
                limits.append(limit)
        unmet = {
            "does not refine": isinstance(self.refinement, Refinement),
            "needs a grid and the sheet's own gravity": not self.self_gravity,
            "has no choice of force": self.conserve_momentum or self.follow_centre,
            "has no choice of projection": self.projection._filled(True) != Projection()._filled(True),
            "takes a number of steps, and no limits on them": jax.tree.leaves(limits),
        }
        return next((f"the hybrid scheme {reason}" for reason, asked in unmet.items() if asked), None)

    def _require_options_that_agree(self) -> None:
        if self.zoom is not None and not self.self_gravity:
            raise InputError("a zoom refines the sheet's own gravity; give a grid and self_gravity, or leave it out")
        if self.follow_centre and not isinstance(self.grid, LeftOut) and getattr(self.grid, "periodic", True):
            raise InputError("follow_centre moves a free grid; give a Grid with periodic=False, or leave it out")
        if self.zoom is not None and (self.conserve_momentum is True or self.follow_centre):
            raise InputError("a zoom works with neither conserve_momentum nor follow_centre; leave one of them out")
        if self.softening is not None and (self.zoom is not None or not self.parts.on_lattice):
            raise InputError('a softening is for scheme = "hybrid" without a zoom; use that, or leave it out')
        if self.softening is not None and self.softening < _LEAST_SOFTENING:
            raise InputError(
                f"softening = {self.softening:g} is under the limit of {_LEAST_SOFTENING:g}; it is in spacings of the "
                "nodes, not in boxes or Mpc/h, and 0.04 is usual"
            )
        if self.scheme is not None and not self.parts.on_lattice and self.time_step.steps is not None:
            raise InputError('a number of steps is for scheme = "hybrid"; use that, or give limits or a fixed step')
        if self.parts.on_lattice and (reason := self.beyond_the_hybrid_scheme()):
            raise InputError(f'{reason}; for this run, use scheme = "accurate"')

    def rounded(self, tree: PyTree) -> PyTree:
        """Return the same arrays in this solver's precision."""
        if self.precision == "float64":
            require_complex128()
            require_float64("the solver computes in", 'give it precision="float32"')
        return jax.tree.map(
            lambda x: _rounded(x, self.precision) if eqx.is_inexact_array(x) and not jnp.iscomplexobj(x) else x, tree
        )

    def grid_over(self, sheet: Sheet) -> Grid | None:
        return None if isinstance(self.grid, LeftOut | None) else grid_for(sheet, self.grid)

    def grid_now(self, sheet: Sheet) -> Grid | None:
        """Return the grid where it stands at present. If it follows the sheet, that may not be traced."""
        grid = self.grid_over(sheet)
        if grid is None or not self.follow_centre:
            return grid
        return Grid(
            grid.shape,
            grid.box,
            (np.asarray(followed_centre(sheet, self.follow_centre)) - np.divide(grid.box, 2)).tolist(),
            False,
        )


def grid_for(sheet: Sheet, grid: GridLike) -> Grid:
    """Return a `Grid` as it is, or make one of so many voxels a side over the box of a periodic sheet."""
    if isinstance(grid, Grid):
        return grid
    if not sheet.lattice.periodic:
        raise InputError(
            "a sheet with free boundaries needs a grid that says where it is, such as "
            "Grid((128, 128), box=4.0, origin=-2.0, periodic=False)"
        )
    return Grid(counts_per_axis("grid", grid, sheet.dim), sheet.lattice.box)


def _flag_or(word: str, name: str, value: Any) -> bool | str | None:
    if not (value is None or value in (True, False, word)):
        raise InputError(f'{name} is True, False or "{word}", not {value!r}')
    return value if isinstance(value, str | None) else bool(value)


def _rounded(array: Any, precision: str) -> Any:
    """Round an array where it is. A known number that no device is bound to hold stays known."""
    is_free = isinstance(array, jax.Array) and is_concrete(array) and not array.committed
    return as_float(array, precision) if is_free else array.astype(precision)
