"""The fit of the parameters of a run by gradient, with optax."""

import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jcoldice.aliases import Number, Row, Scalar, as_float
from jcoldice.arguments import public
from jcoldice.dynamics.evolve import Times
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.state import State
from jcoldice.errors import AccuracyWarning, InputError, RunError, require_choice, require_positive
from jcoldice.inference.curvature import MOST_PARAMETERS, Matrix, covariance_at
from jcoldice.inference.model import Loss, Model, Sizes, require_sound, run_for_loss
from jcoldice.status import EXPLANATIONS, Status

_STUCK = (
    "the fit found no lower loss than at its start, and returns that; check that the loss depends on the parameters, "
    "and start elsewhere or lower the learning rate"
)


@dataclass(frozen=True)
class Fit:
    """The result of a fit.

    Attributes:
        parameters: Those with the lowest loss that the fit met.
        loss: That loss.
        history: A row for each step.
        converged: Whether it left its start and ended within its `tolerance`, not by failing or running out of steps.
    """

    parameters: PyTree
    loss: float
    history: list[Row]
    converged: bool = False
    _covariance: Matrix | None = None

    @property
    def covariance(self) -> Matrix:
        """The covariance of the parameters, in the order of `jax.flatten_util.ravel_pytree`, if it was asked for."""
        if self._covariance is None:
            raise InputError("this fit has no error bars; call fit with covariance=True")
        return self._covariance

    @property
    def errors(self) -> PyTree:
        """The standard error of each parameter, in a pytree like `parameters`."""
        flat, unravel = ravel_pytree(self.parameters)
        return unravel(jnp.asarray(np.sqrt(self.covariance.diagonal()), flat.dtype))


@public
def fit(
    model: Model,
    loss: Loss,
    parameters: PyTree,
    until: Number | Times,
    *,
    optimizer: str | optax.GradientTransformation = "lbfgs",
    steps: int = 100,
    learning_rate: float = 0.01,
    tolerance: float = 1e-9,
    on_step: Callable[[Row], object] | None = None,
    max_steps: int = 10_000,
    checkpoints: int = 3,
    max_prunings: int = 16,
    covariance: bool = False,
) -> Fit:
    """Minimise `loss(evolve(*model(parameters), until), parameters)`, growing the capacity as needed.

    It says on the standard error stream when it compiles.

    Args:
        model: From a pytree of parameters to the initial sheet and the solver; it must be traceable.
        until: The time of the data. If it is a list of times, `loss` gets a list of states.
        optimizer: "lbfgs", whose line search replays each run so that its loss is continuous;
            "adam"; or any optimiser of optax. One that searches a line, as `optax.lbfgs()` does, replays too.
        steps: The most updates to make.
        learning_rate: Adam's.
        tolerance: Stop when an update is shorter than this share of the parameters' norm. A schedule can make any
            update short, so with another optimiser than "lbfgs" the gradient must have fallen a hundredfold too.
        on_step: Called for each gradient with a dict of step, loss, gradient_norm, simplices,
            capacity and converged; `print` will do.
        max_steps: With `checkpoints` and `max_prunings`, as in `evolve`. The last grows if it must.
        covariance: Also find the `covariance` and the `errors`, for four more gradients a parameter. The loss must
            be minus the log of the likelihood, such as half of chi squared, plus that of any prior.

    Raises:
        RunError: If a run fails. Its `state` is the `Fit` so far.
    """
    require_positive("steps", steps)
    require_positive("learning_rate", learning_rate)
    if isinstance(optimizer, str):
        require_choice("optimizer", optimizer, ["lbfgs", "adam"])
    elif not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f'optimizer must be "lbfgs", "adam" or one of optax, such as optax.lbfgs(), not {optimizer!r}')
    parameters = jax.tree.map(as_float, parameters)
    sizes = Sizes(model(parameters), {"max_steps": max_steps, "checkpoints": checkpoints, "max_prunings": max_prunings})
    if covariance and (count := ravel_pytree(parameters)[0].size) > MOST_PARAMETERS:
        raise InputError(f"a covariance takes up to {MOST_PARAMETERS} parameters, not {count:,}; sample log_density")
    require_sound(model, loss, parameters, until)

    @partial(jax.jit, static_argnames=["capacity", *sizes.options])
    @partial(jax.grad, has_aux=True)
    def with_gradient(parameters: PyTree, capacity: int, **options: Any) -> tuple[Scalar, tuple]:
        _say_compiling("the run and its gradient", capacity)
        state, seen, schedule = run_for_loss(model(parameters), capacity, until, None, options)
        value = loss(seen, parameters)
        return value, (state, value, schedule)

    @partial(jax.jit, static_argnames=["capacity", *sizes.options])
    def replayed(parameters: PyTree, schedule: Schedule, change: PyTree, capacity: int, **options: Any) -> Scalar:
        _say_compiling("a replay of the run", capacity)
        parameters = optax.apply_updates(parameters, change)
        state, seen, _ = run_for_loss(model(parameters), capacity, until, schedule, options)
        return jnp.where(state.status == Status.OK.value, loss(seen, parameters), jnp.inf)

    def along(schedule: Schedule, **sized: Any) -> Callable[[PyTree], Scalar]:
        return lambda at: replayed(at, schedule, optax.tree.zeros_like(at), **sized)

    @partial(jax.jit, static_argnames=["capacity", *sizes.options])
    def update(gradient: PyTree, moments: PyTree, at: PyTree, value: Scalar, schedule: Schedule, **sized: Any) -> tuple:
        return method.update(gradient, moments, at, value=value, grad=gradient, value_fn=along(schedule, **sized))

    @partial(jax.jit, static_argnames=["capacity", *sizes.options])
    def replayed_gradient(at: PyTree, schedule: Schedule, **sized: Any) -> PyTree:
        _say_compiling("the gradient of a replay", sized["capacity"])
        return jax.grad(along(schedule, **sized))(at)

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
    method = optax.with_extra_args_support(named[optimizer] if isinstance(optimizer, str) else optimizer)
    start, moments, best_run = parameters, method.init(parameters), None
    best, steepest = Fit(start, math.inf, []), 0.0
    for step in range(steps + 1):
        try:
            state, (value, gradient, schedule) = kept or sizes.recorded(attempt)
            slope = _checked_norm(state, value, gradient)
        except RunError as error:
            raise RunError(f"the fit stopped at its step {step}: {error}", best) from None
        sized = {"capacity": sizes.capacity, **sizes.options}
        if value < best.loss:
            best, best_run = Fit(parameters, value, best.history), (schedule, sized)
        change, moments = update(gradient, moments, parameters, as_float(value), schedule, **sized)
        if optimizer == "lbfgs" and slope and step < steps:
            if step == 0 or not _dot(gradient, change) < 0:
                # With no curvature to go by, the search tries a tenth of the parameters' own size, downhill.
                moments = update(gradient, method.init(parameters), parameters, as_float(value), schedule, **sized)[1]
                change = optax.tree.scale(-(_norm(parameters) / 10 or 1) / slope, gradient)
            loss_after = partial(replayed, parameters, schedule, **sized)
            change = _backtrack(tried if sizes.one_schedule else loss_after, value, gradient, change)
        steepest = max(steepest, slope)
        is_short = change is not None and _norm(change) <= tolerance * _norm(parameters)
        settled = not slope or (is_short and (optimizer == "lbfgs" or slope < steepest / 100))
        row = {"step": step, "loss": value, "gradient_norm": slope, "simplices": int(state.sheet.simplex_count.sum())}
        best.history.append(row | {"capacity": sizes.capacity, "converged": settled and best.parameters is not start})
        if on_step is not None:
            on_step(best.history[-1])
        if settled or change is None:
            break
        parameters = optax.apply_updates(parameters, change)
    best = replace(best, converged=bool(best.history[-1]["converged"]))
    if best.parameters is start:
        warnings.warn(_STUCK, AccuracyWarning, stacklevel=3)
    if covariance and best_run is not None:
        (flat, unravel), (schedule, sized) = ravel_pytree(best.parameters), best_run

        def gradient_at(place: Any) -> Any:
            at = unravel(jnp.asarray(place))
            found = with_gradient(at, **sized)[0] if sizes.one_schedule else replayed_gradient(at, schedule, **sized)
            return np.asarray(ravel_pytree(found)[0])

        best = replace(best, _covariance=covariance_at(gradient_at, np.asarray(flat)))
    return best


def _say_compiling(what: str, capacity: int) -> None:
    """Call this in a function that is being traced, which happens once for each program."""
    print(f"fit: compiling {what}, with room for {capacity:,} simplices", file=sys.stderr, flush=True)


def _checked_norm(state: State, value: float, gradient: PyTree) -> float:
    status = Status(int(state.status))
    if status:
        raise RunError(EXPLANATIONS[status])
    norm = _norm(gradient)
    if not math.isfinite(value + norm):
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
