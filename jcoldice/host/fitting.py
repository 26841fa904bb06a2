"""Fitting the parameters of a run by gradient, with optax."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from jcoldice.aliases import Number, Scalar
from jcoldice.arguments import public
from jcoldice.dynamics.evolve import evolve, record
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import EXPLANATIONS, State, Status
from jcoldice.errors import InputError, RunError, require_choice, require_positive
from jcoldice.host import memory
from jcoldice.host.capacity import grown_capacity
from jcoldice.io.history import Row
from jcoldice.mesh_arrays.sheet import Sheet

Model = Callable[[PyTree], tuple[Sheet, Solver]]
Loss = Callable[[State, PyTree], Scalar]


class Fit(NamedTuple):
    """The parameters with the lowest loss that a fit met, that loss, and a row for each of its steps."""

    parameters: PyTree
    loss: float
    history: list[Row]


@public
def fit(
    model: Model,
    loss: Loss,
    parameters: PyTree,
    until: Number,
    *,
    optimizer: str | optax.GradientTransformation = "lbfgs",
    steps: int = 100,
    learning_rate: float = 0.01,
    tolerance: float = 1e-9,
    on_step: Callable[[Row], object] | None = None,
    max_steps: int = 10_000,
    checkpoints: int = 3,
    max_prunings: int = 16,
) -> Fit:
    """Minimise `loss(evolve(*model(parameters), until), parameters)`, growing the capacity as needed.

    Args:
        model: From a pytree of parameters to the initial sheet and the solver; it must be traceable.
        optimizer: "lbfgs", whose line search replays each run so that its loss is continuous;
            "adam"; or any optax transformation that needs only gradients.
        steps: The most updates to make.
        learning_rate: Adam's.
        tolerance: Stop when an update is shorter than this share of the parameters' norm.
        on_step: Called for each gradient with a dict of step, loss, gradient_norm, simplices and
            capacity; `print` will do.
        max_steps: With `checkpoints` and `max_prunings`, as in `evolve`.

    Raises:
        RunError: If a run fails. Its `state` is the `Fit` so far.
    """
    require_positive("steps", steps)
    require_positive("learning_rate", learning_rate)
    if isinstance(optimizer, str):
        require_choice("optimizer", optimizer, ["lbfgs", "adam"])
    parameters = jax.tree.map(lambda p: jnp.asarray(p, jnp.result_type(float)), parameters)
    options = {"max_steps": max_steps, "checkpoints": checkpoints, "max_prunings": max_prunings}
    objective = _Objective(model, loss, until, options, parameters)
    searching = optimizer == "lbfgs"
    method = (
        optax.lbfgs(linesearch=None) if searching else optax.adam(learning_rate) if optimizer == "adam" else optimizer
    )
    assert not isinstance(method, str)
    best, moments, update = Fit(parameters, math.inf, []), method.init(parameters), jax.jit(method.update)
    for step in range(steps + 1):
        try:
            value, gradient, schedule, row = objective.gradient(parameters)
        except RunError as error:
            raise RunError(f"the fit stopped at its step {step}: {error}", best) from None
        best.history.append({"step": step} | row)
        if value < best.loss:
            best = Fit(parameters, value, best.history)
        if on_step is not None:
            on_step(best.history[-1])
        if step == steps or row["gradient_norm"] == 0:
            break
        change, moments = update(gradient, moments, parameters)
        if searching:
            if step == 0 or not _dot(gradient, change) < 0:
                # With no curvature to go by, try a tenth of the parameters' own size, downhill.
                moments = update(gradient, method.init(parameters), parameters)[1]
                change = _scaled(gradient, -(_norm(parameters) / 10 or 1) / row["gradient_norm"])
            change = _backtrack(partial(objective.replay, parameters, schedule), value, gradient, change)
        if _norm(change) <= tolerance * _norm(parameters):
            break
        parameters = optax.apply_updates(parameters, change)
    return best


def _backtrack(loss_after: Callable[[PyTree], float], value: float, gradient: PyTree, change: PyTree) -> PyTree:
    """The change, shortened until the loss falls as Armijo's rule asks; zero if it never does."""
    for _ in range(16):
        slope, rise = _dot(gradient, change), loss_after(change) - value
        if rise <= 1e-4 * slope:
            return change
        change = _scaled(change, min(0.5, max(0.1, -slope / (2 * (rise - slope)))) if math.isfinite(rise) else 0.1)
    return _scaled(change, 0)


@dataclass
class Capacity:
    """The rows that a model's sheet is given, and the most for which memory holds a gradient."""

    rows: int
    largest: int

    @classmethod
    def for_model(cls, made: Any) -> "Capacity":
        if not (isinstance(made, tuple) and len(made) == 2 and all(map(isinstance, made, (Sheet, Solver)))):
            raise InputError("model(parameters) must return the pair (sheet, solver)")
        (sheet, solver), allowed = made, memory.available_bytes() / memory.GRADIENT_FACTOR
        tight = solver.refinement is not None and sheet.capacity == sheet.least_capacity()
        return cls(
            sheet.capacity * (4 if tight else 1),
            memory.largest_capacity(sheet.lattice, solver.grid_over(sheet), allowed),
        )

    def grow(self, needed: int) -> None:
        if needed > self.largest:
            raise RunError(f"refinement needs {needed:,} simplices, more than memory holds; loosen the threshold")
        self.rows = min(grown_capacity(self.rows, needed), self.largest)


@dataclass
class _Objective:
    model: Model
    loss: Loss
    until: Number
    options: dict[str, Any]
    start: PyTree

    def __post_init__(self) -> None:
        self.capacity = Capacity.for_model(self.model(self.start))
        self._gradient = jax.jit(jax.value_and_grad(self._recorded, has_aux=True), static_argnums=1)
        self._replay = jax.jit(self._replayed, static_argnums=1)

    def gradient(self, parameters: PyTree) -> tuple[float, PyTree, Schedule, Row]:
        while True:
            (value, (schedule, status, simplices, needed)), gradient = self._gradient(parameters, self.capacity.rows)
            if (status := Status(int(status))) != Status.OUT_OF_CAPACITY:
                break
            self.capacity.grow(int(needed))
        if status != Status.OK:
            raise RunError(EXPLANATIONS[status])
        if not math.isfinite(value + _norm(gradient)):
            raise RunError(
                "the loss or its gradient is NaN or infinite; check the loss, or if the orbits are chaotic, give "
                "more `checkpoints`"
            )
        row = {
            "loss": float(value),
            "gradient_norm": _norm(gradient),
            "simplices": int(simplices),
            "capacity": self.capacity.rows,
        }
        return float(value), gradient, schedule, row

    def replay(self, parameters: PyTree, schedule: Schedule, change: PyTree) -> float:
        return float(self._replay(optax.apply_updates(parameters, change), self.capacity.rows, schedule))

    def _recorded(self, parameters: PyTree, capacity: int) -> tuple[Scalar, tuple]:
        sheet, solver = self.model(parameters)
        state, schedule = record(sheet.with_capacity(capacity), solver, self.until, throw=False, **self.options)
        return self.loss(state, parameters), (
            schedule,
            state.status,
            state.sheet.simplex_count.sum(),
            state.needed_capacity,
        )

    def _replayed(self, parameters: PyTree, capacity: int, schedule: Schedule) -> Scalar:
        sheet, solver = self.model(parameters)
        state = evolve(sheet.with_capacity(capacity), solver, self.until, replay=schedule, throw=False)
        return jnp.where(state.status == Status.OK.value, self.loss(state, parameters), jnp.inf)


def _dot(a: PyTree, b: PyTree) -> float:
    return float(optax.tree.vdot(a, b))


def _norm(tree: PyTree) -> float:
    return math.sqrt(_dot(tree, tree))


def _scaled(tree: PyTree, factor: float) -> PyTree:
    return jax.tree.map(lambda leaf: factor * leaf, tree)
