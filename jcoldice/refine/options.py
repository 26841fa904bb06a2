"""The choices in how the mesh adapts, and the user's own rules."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jcoldice.aliases import Default, Flag, Number, Rows, Scalar, Vectors, as_float
from jcoldice.arguments import public
from jcoldice.errors import InputError, counts_per_axis, is_concrete, require_choice, require_positive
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


class Refinement(eqx.Module):
    """When and how simplices split, merge again, and become particles.

    Args:
        threshold: The largest change in a Poincaré invariant that a simplex may hide: the paper's
            epsilon_I L_x L_u, where both scales are 1 in supercomoving units. "auto", the default of the
            accurate scheme, suits it to the lattice, the grid and the initial state; see `State.threshold`.
        edge: "invariant" splits the edge that lowers the invariant most, and falls back on the
            longest Lagrangian edge where one split is not enough. "longest" always takes that. A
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
    edge: str = eqx.field(static=True)
    edge_rule: Rule | None
    criterion: Rule | None
    region: Rule | None
    max_level: Int[Array, ""] | None
    coarsen: Scalar | None
    coarsen_every: int = eqx.field(static=True)
    budget: Scalar | None
    release: bool = eqx.field(static=True)
    particles: int | None = eqx.field(static=True)
    automatic: bool | None = eqx.field(static=True)  # None leaves it to the scheme

    @public
    def __init__(
        self,
        threshold: Number | str = Default(1e-6),
        edge: str | Rule = "invariant",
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
        self.automatic = None if isinstance(threshold, Default) and criterion is None else isinstance(threshold, str)
        if isinstance(threshold, str):
            if threshold != "auto" or criterion is not None:
                raise InputError(f'threshold must be a number or, without a criterion, "auto"; not {threshold!r}')
            threshold = 1.0
        if isinstance(budget, str):
            raise InputError(f"in Python the budget is a number of simplices, not {budget!r}; bytes are for run files")
        for name, number in ("threshold", threshold), ("coarsen", coarsen), ("budget", budget):
            if number is not None:
                require_positive(name, number)
            setattr(self, name, None if number is None else as_float(number))
        for name, rule in ("criterion", criterion), ("region", region):
            if rule is not None and not callable(rule):
                raise InputError(f"{name} must be a function of one jcoldice.Element, not {rule!r}")
            setattr(self, name, as_pytree(rule))
        if callable(edge):
            self.edge, self.edge_rule = "own", as_pytree(edge)
        else:
            require_choice("edge", edge, ["invariant", "longest"])
            self.edge, self.edge_rule = edge, None
        if coarsen is not None and is_concrete(coarsen) and not float(coarsen) < 1:
            raise InputError(f"coarsen is a share of the threshold, and must be below 1, not {coarsen}; try 0.25")
        if max_level is not None and is_concrete(max_level) and max_level not in range(1001):
            raise InputError(f"max_level must be a whole number from 0 to 1000, not {max_level!r}")
        if release and budget is None and max_level is None:
            raise InputError("release needs a limit for simplices to pass; give max_level or a budget")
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
        """With whatever the rules close over made into leaves."""
        closed = self
        for name, kinds in ("criterion", "f"), ("region", "b"), ("edge_rule", "iu"):
            if (rule := getattr(self, name)) is None:
                continue
            example = _blank_element(sheet)
            result = jax.eval_shape(lambda element, rule=rule: jnp.asarray(rule(element)), example)
            if result.shape != () or result.dtype.kind not in kinds:
                wanted = {"f": "float", "b": "boolean", "iu": "integer"}[kinds]
                raise InputError(
                    f"{name.removesuffix('_rule')}(element) must return one {wanted}, not {result.dtype} of shape "
                    f"{result.shape}"
                )
            closed = eqx.tree_at(attrgetter(name), closed, Closure(rule, example))
        return closed

    def wants_split(self, sheet: Sheet, elements: Elements, rows: Rows, share: Number = 1) -> Bool[Array, " block"]:
        """Whether these elements, with the levels and fields of these rows, are over a share of the threshold."""
        if self.criterion is None:
            wanted = violates(sheet, elements, share * self.threshold)
        else:
            wanted = _applied(self.criterion, sheet, elements, rows) > share * self.threshold
        return wanted if self.region is None else wanted & _applied(self.region, sheet, elements, rows)

    def edge_to_split(self, sheet: Sheet, elements: Elements, rows: Rows) -> Rows:
        if self.edge_rule is not None:
            return _applied(self.edge_rule, sheet, elements, rows).astype(jnp.int32) % len(EDGES[sheet.dim])
        return choose_edge(sheet, elements, self.threshold, self.edge if self.criterion is None else "longest")[0]


class Ball(eqx.Module):
    """A region: the simplices with a node this near to a point in Lagrangian space."""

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

    points = jnp.zeros((sheet.simplices.shape[-1], sheet.dim), sheet.q.dtype)
    fields = blank(sheet.node_fields, len(points)), blank(sheet.simplex_fields)
    return Element(points, points, points, jnp.int16(0), jnp.zeros((), points.dtype), *fields)
