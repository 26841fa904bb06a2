"""The choices in how the mesh adapts, and the user's own rules."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jcoldice.aliases import LEFT_OUT, Flag, LeftOut, Number, Rows, Scalar, Vectors, with_values
from jcoldice.arguments import nan_unless, positive, public
from jcoldice.errors import InputError, counts_per_axis, is_concrete, require_choice
from jcoldice.loops.blocks import take
from jcoldice.loops.closure import Closure, as_pytree
from jcoldice.mesh_arrays.elements import EDGES
from jcoldice.mesh_arrays.sheet import Sheet, unwrapped
from jcoldice.refine.criterion import choose_edge, violates

Elements = Int[Array, "block nodes"]


class Element(NamedTuple):
    """One quadratic simplex, as the user's rules see it: its vertices, then its tracers, unwrapped."""

    q: Vectors
    x: Vectors
    u: Vectors
    level: Int[Array, ""]
    time: Scalar
    node_fields: dict[str, Array]
    simplex_fields: dict[str, Array]


Rule = Callable[[Element], Any]
PAPERS_THRESHOLD = 1e-6


@jax.tree_util.register_static
class Automatic(str):
    """The threshold "auto", as a pytree without leaves, so that it passes through `jit`."""


@jax.tree_util.register_static
class NamedEdge(str):
    """The name of a built-in choice of edge, as a pytree without leaves."""


class Refinement(eqx.Module):
    """When and how simplices split, merge again, and become particles.

    Args:
        threshold: The largest change in a Poincaré invariant that a simplex may hide: the paper's
            epsilon_I L_x L_u (equation 38), where both scales are 1 in supercomoving units. The paper's is 1e-6.
            "auto", the default of the accurate scheme, suits it to the lattice, the grid and the initial state.
        edge: "invariant" splits the edge that lowers the invariant most, and falls back on the
            longest Lagrangian edge where one split is not enough. "longest" always takes that. In Python, a
            JAX function of an `Element` returns the edge's place in 01, 12, 02, 03, 13, 23.
        criterion: A JAX function of an `Element`, to be held under the threshold in place of the invariant.
        region: A JAX function of an `Element`: whether it may ask for a split.
        max_level: The most bisections of one simplex.
        coarsen: Undo a bisection when the whole simplex is under this share of the threshold.
        coarsen_every: The steps between two coarsenings.
        budget: The most simplices. Past it, the lattice cells that hold most become particles.
        release: A cell in which a simplex passes `max_level` becomes particles. A budget turns this on.
        particles: How many a side a released cell gets; by default 8 in 2D and 4 in 3D.
    """

    threshold: Scalar
    edge: NamedEdge | Rule
    criterion: Rule | None
    region: Rule | None
    max_level: Int[Array, ""] | None
    coarsen: Scalar | None
    coarsen_every: int = eqx.field(static=True)
    budget: Scalar | None
    release: bool = eqx.field(static=True)
    particles: int | None = eqx.field(static=True)

    @public
    def __init__(
        self,
        threshold: Number | Literal["auto"] | LeftOut = LEFT_OUT,
        edge: Literal["invariant", "longest"] | Rule = "invariant",
        *,
        criterion: Rule | None = None,
        region: Rule | None = None,
        max_level: int | None = None,
        coarsen: Number | None = None,
        coarsen_every: int = 8,
        budget: Number | None = None,
        release: bool = False,
        particles: int | None = None,
    ) -> None:
        if isinstance(threshold, str) and (threshold != "auto" or criterion is not None):
            raise InputError(f'threshold must be a number or, without a criterion, "auto"; not {threshold!r}')
        if isinstance(budget, str):
            raise InputError(f"in Python the budget is a number of simplices, not {budget!r}; bytes are for run files")
        if isinstance(threshold, LeftOut) and criterion is not None:
            threshold = PAPERS_THRESHOLD
        for name, number in ("threshold", threshold), ("coarsen", coarsen), ("budget", budget):
            if not isinstance(number, str | LeftOut | None):
                number = positive(name, number)
            setattr(self, name, Automatic(number) if isinstance(number, str) else number)
        if not callable(edge):
            require_choice("edge", edge, ["invariant", "longest"])
        self.edge = as_pytree(edge, "edge", "one jcoldice.Element") if callable(edge) else NamedEdge(edge)
        self.criterion = as_pytree(criterion, "criterion", "one jcoldice.Element")
        self.region = as_pytree(region, "region", "one jcoldice.Element")
        if coarsen is not None and is_concrete(coarsen) and not float(coarsen) < 1:
            raise InputError(f"coarsen is a share of the threshold, and must be below 1, not {coarsen}; try 0.25")
        if max_level is not None and is_concrete(max_level) and np.asarray(max_level).tolist() not in range(1001):
            raise InputError(f"max_level must be a whole number from 0 to 1000, not {max_level!r}")
        if release and budget is None and max_level is None:
            raise InputError("release needs a limit for simplices to pass; give max_level or a budget")
        self.coarsen = nan_unless(lambda share: share < 1, self.coarsen)
        self.max_level = None if max_level is None else jnp.int32(max_level)
        self.coarsen_every = counts_per_axis("coarsen_every", coarsen_every, 1)[0]
        self.particles = None if particles is None else counts_per_axis("particles", particles, 1)[0]
        if (self.particles or 0) > 32:
            raise InputError(f"particles counts those on one side of a cell, and may be at most 32, not {particles}")
        self.release = bool(release) or budget is not None

    @property
    def prunes(self) -> bool:
        return self.release or self.coarsen is not None

    def particles_a_side(self, dim: int) -> int:
        return self.particles or {2: 8, 3: 4}[dim]

    def for_sheet(self, sheet: Sheet) -> "Refinement":
        """Check what the user's rules return, and make leaves of the arrays that they close over."""
        closed = {}
        for name, kinds in ("criterion", "f"), ("region", "b"), ("edge", "iu"):
            rule = getattr(self, name)
            if not callable(rule):
                continue
            closed[name] = Closure(lambda element, rule=rule: jnp.asarray(rule(element)), _blank_element(sheet))
            result = closed[name].results
            if result.shape != () or result.dtype.kind not in kinds:
                wanted = {"f": "float", "b": "boolean", "iu": "integer"}[kinds]
                raise InputError(
                    f"{name}(element) must return one {wanted}, not {result.dtype} of shape {result.shape}"
                )
        return with_values(self, **closed)

    def wants_split(self, sheet: Sheet, elements: Elements, rows: Rows, share: Number = 1) -> Bool[Array, " block"]:
        """Say which elements, with the levels and fields of these rows, pass a share of the threshold (equation 38)."""
        if self.criterion is None:
            wanted = violates(sheet, elements, share * self.threshold)
        else:
            wanted = _applied(self.criterion, sheet, elements, rows) > share * self.threshold
        return wanted if self.region is None else wanted & _applied(self.region, sheet, elements, rows)

    def edge_to_split(self, sheet: Sheet, elements: Elements, rows: Rows) -> Rows:
        """Choose an edge of each element (section 4.5.2)."""
        if callable(self.edge):
            return _applied(self.edge, sheet, elements, rows).astype(jnp.int32) % len(EDGES[sheet.dim])
        return choose_edge(sheet, elements, self.threshold, self.edge if self.criterion is None else "longest")[0]


class Ball(eqx.Module):
    """This region holds the simplices that have a node within `radius` of a point in Lagrangian space."""

    centre: Float[Array, " dim"]
    radius: Scalar
    in_unit_box: bool = eqx.field(static=True)

    def __call__(self, element: Element) -> Flag:
        apart = element.q - self.centre[None]
        return (((apart - self.in_unit_box * apart.round()) ** 2).sum(1) <= self.radius**2).any()


def _applied(rule: Rule, sheet: Sheet, elements: Elements, rows: Rows) -> Array:
    def on_one(nodes: Array, row: Array) -> Array:
        q = unwrapped(sheet.lattice, take(sheet.q, nodes))
        x, u, level = q + take(sheet.displacement, nodes), take(sheet.u, nodes), take(sheet.level, row)
        node_fields = {name: take(field, nodes) for name, field in sheet.node_fields.items()}
        simplex_fields = {name: take(field, row) for name, field in sheet.simplex_fields.items()}
        return jnp.asarray(rule(Element(q, x, u, level, sheet.time, node_fields, simplex_fields)))

    return jax.vmap(on_one)(elements, rows)


def _blank_element(sheet: Sheet) -> Element:
    def blank(fields: dict[str, Array], *rows: int) -> dict[str, Array]:
        return {name: jnp.zeros((*rows, *f.shape[sheet.level.ndim :]), f.dtype) for name, f in fields.items()}

    points = jnp.zeros((sheet.simplices.shape[-1], sheet.dim), sheet.u.dtype)
    fields = blank(sheet.node_fields, len(points)), blank(sheet.simplex_fields)
    return Element(points, points, points, jnp.int16(0), jnp.zeros((), points.dtype), *fields)
