"""The fit of the parameters of a run by gradient, with optax."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from jcoldice.aliases import Number, Scalar, as_float
from jcoldice.arguments import public
from jcoldice.dynamics.evolve import evolve, record
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.state import EXPLANATIONS, State, Status
from jcoldice.errors import AccuracyWarning, RunError, require_choice, require_positive
from jcoldice.host.model import Loss, Model, Sizes
from jcoldice.io.history import Row

_STUCK = (
    "the fit found no lower loss than at its start, and returns that; check that the loss depends on the parameters, "
    "and start elsewhere or lower the learning rate"
)


class Fit(NamedTuple):
    """The parameters with the lowest loss that a fit met, that loss, and a row for each of its steps."""

    parameters: PyTree
    loss: float
    history: list[Row]

    @property
    def converged(self) -> bool:
        """Whether the fit left its start and ended within its `tolerance`, not by failing or running out of steps."""
        return bool(self.history and self.history[-1]["converged"])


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
        on_step: Called for each gradient with a dict of step, loss, gradient_norm, simplices,
            capacity and converged; `print` will do.
        max_steps: With `checkpoints` and `max_prunings`, as in `evolve`. The last grows if it must.

    Raises:
        RunError: If a run fails. Its `state` is the `Fit` so far.
    """
    require_positive("steps", steps)
    require_positive("learning_rate", learning_rate)
    if isinstance(optimizer, str):
        require_choice("optimizer", optimizer, ["lbfgs", "adam"])
    parameters = jax.tree.map(as_float, parameters)
    sizes = Sizes(model(parameters), {"max_steps": max_steps, "checkpoints": checkpoints, "max_prunings": max_prunings})

    @partial(jax.jit, static_argnames=["capacity", *sizes.options])
    @partial(jax.grad, has_aux=True)
    def with_gradient(parameters: PyTree, capacity: int, **options: Any) -> tuple[Scalar, tuple]:
        sheet, solver = model(parameters)
        state, schedule = record(sheet.with_capacity(capacity), solver, until, throw=False, **options)
        return (value := loss(state, parameters)), (state, value, schedule)

    @partial(jax.jit, static_argnames=["capacity", *sizes.options])
    def replayed(parameters: PyTree, schedule: Schedule, change: PyTree, capacity: int, **options: Any) -> Scalar:
        sheet, solver = model(parameters := optax.apply_updates(parameters, change))
        state = evolve(sheet.with_capacity(capacity), solver, until, replay=schedule, throw=False, **options)
        return jnp.where(state.status == Status.OK.value, loss(state, parameters), jnp.inf)

    def attempt(capacity: int, change: PyTree = None) -> tuple[State, tuple]:
        at = parameters if change is None else optax.apply_updates(parameters, change)
        gradient, (state, value, schedule) = with_gradient(at, capacity=capacity, **sizes.options)
        return state, (float(value), gradient, schedule)

    kept: tuple[State, tuple] | None = None

    def tried(change: PyTree) -> float:
        """Search with whole gradients, since the first change is nearly always taken, and its gradient is then kept."""
        nonlocal kept
        state, (value, *_) = kept = attempt(sizes.capacity, change)
        return value if state.status == Status.OK.value else math.inf

    named = {"lbfgs": optax.lbfgs(linesearch=None), "adam": optax.adam(learning_rate)}
    method = named[optimizer] if isinstance(optimizer, str) else optimizer
    start, moments, update = parameters, method.init(parameters), jax.jit(method.update)
    best = Fit(start, math.inf, [])
    for step in range(steps + 1):
        try:
            state, (value, gradient, schedule) = kept or sizes.recorded(attempt)
            slope = _checked_norm(state, value, gradient)
        except RunError as error:
            raise RunError(f"the fit stopped at its step {step}: {error}", best) from None
        best = Fit(parameters, value, best.history) if value < best.loss else best
        change, moments = update(gradient, moments, parameters)
        if optimizer == "lbfgs" and slope and step < steps:
            if step == 0 or not _dot(gradient, change) < 0:
                # With no curvature to go by, the search tries a tenth of the parameters' own size, downhill.
                moments = update(gradient, method.init(parameters), parameters)[1]
                change = optax.tree.scale(-(_norm(parameters) / 10 or 1) / slope, gradient)
            loss_after = partial(replayed, parameters, schedule, capacity=sizes.capacity, **sizes.options)
            change = _backtrack(tried if sizes.one_schedule else loss_after, value, gradient, change)
        settled = not slope or (change is not None and _norm(change) <= tolerance * _norm(parameters))
        row = {"step": step, "loss": value, "gradient_norm": slope, "simplices": int(state.sheet.simplex_count.sum())}
        best.history.append(row | {"capacity": sizes.capacity, "converged": settled and best.parameters is not start})
        if on_step is not None:
            on_step(best.history[-1])
        if settled or change is None:
            break
        parameters = optax.apply_updates(parameters, change)
    if best.parameters is start:
        warnings.warn(_STUCK, AccuracyWarning, stacklevel=3)
    return best


def _checked_norm(state: State, value: float, gradient: PyTree) -> float:
    if status := Status(int(state.status)):
        raise RunError(EXPLANATIONS[status])
    if not math.isfinite(value + (norm := _norm(gradient))):
        raise RunError(
            "the loss or its gradient is NaN or infinite; check the loss, or if the orbits are chaotic, give more "
            "`checkpoints`"
        )
    return norm


def _backtrack(loss_after: Callable[[PyTree], Number], value: float, gradient: PyTree, change: PyTree) -> PyTree:
    """Shorten the change until the loss falls as Armijo's rule asks.

    If it never does, the result is zero, as at a minimum on a kink; or None, if even the shortest change fails to run.
    """
    for _ in range(16):
        slope, rise = _dot(gradient, change), float(loss_after(change)) - value
        if rise <= 1e-4 * slope:
            return change
        share = min(0.5, max(0.1, -slope / (2 * (rise - slope)))) if math.isfinite(rise) else 0.1
        change = optax.tree.scale(share, change)
    return optax.tree.zeros_like(change) if math.isfinite(rise) else None


def _dot(a: PyTree, b: PyTree) -> float:
    return float(optax.tree.vdot(a, b))


def _norm(tree: PyTree) -> float:
    return math.sqrt(_dot(tree, tree))
