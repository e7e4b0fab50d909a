"""A solve by Diffrax's own loop, with a solver, controller or adjoint that the user chose."""

import warnings
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from drugjax.errors import DrugjaxWarning, InputError
from drugjax.model.equations import Equations
from drugjax.solve.integrate import without_noise
from drugjax.solve.march import FLOOR, Problem, population_scale
from drugjax.solve.status import Status, first_failure, void_unless
from drugjax.solve.system import system_of

_MAX_STEPS = 2**16
_KINDS = (diffrax.AbstractSolver, diffrax.AbstractStepSizeController, diffrax.AbstractAdjoint)


class Choices(NamedTuple):
    solver: Any
    stepsize_controller: Any
    adjoint: Any


@eqx.filter_jit
def _solve(equations: Equations, problem: Problem, rtol: Any, choices: Choices) -> Any:
    initial = equations.state(problem.initial)
    scale = population_scale(initial)
    # The state is in units of the population, so the default absolute tolerance is a constant.
    default = diffrax.PIDController(rtol=rtol, atol=rtol * FLOOR, dtmax=equations.max_step)
    unit = scale if choices.stepsize_controller is None else 1.0
    controller = choices.stepsize_controller or default
    fixed = isinstance(controller, diffrax.ConstantStepSize)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: equations.field(y * args[1], args[0], t) / args[1]),
        choices.solver or diffrax.Tsit5(),
        t0=problem.start,
        t1=problem.times[-1],
        dt0=equations.max_step if fixed else None,
        y0=initial / unit,
        args=(problem.parameters, unit),
        saveat=diffrax.SaveAt(ts=problem.times),
        stepsize_controller=controller,
        adjoint=choices.adjoint or diffrax.RecursiveCheckpointAdjoint(),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    states = solution.ys * unit
    status = first_failure(
        (solution.result != diffrax.RESULTS.max_steps_reached, Status.STEP_LIMIT),
        (
            (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(states).all(),
            Status.DIVERGED,
        ),
    )
    states = void_unless(status == Status.OK, without_noise(equations, states, scale))
    return states, status, jax.lax.stop_gradient(states.min(0))


def solve_with(
    equations: Equations, problem: Problem, rtol: Any, choices: Choices
) -> tuple[Array, Array, Array]:
    """The states, the status, and each cell's lowest value at the saved times."""
    for name, given, kind in zip(choices._fields, choices, _KINDS, strict=True):
        if given is not None and not isinstance(given, kind):
            raise InputError(
                f"{name} must be an instance of diffrax.{kind.__name__}, not {given!r}"
            )
    system = system_of(equations)
    if system.switches:
        raise InputError(
            "a Diffrax solver, controller or adjoint of your own would step over this model's "
            "switches, inputs or events. Leave them out, and drugjax's solver will locate each"
        )
    if isinstance(choices.stepsize_controller, diffrax.ConstantStepSize):
        if equations.max_step is None:
            raise InputError("a constant step size needs max_step, which is taken as the step")
    elif choices.stepsize_controller is None and not isinstance(
        choices.solver or diffrax.Tsit5(), diffrax.AbstractAdaptiveSolver
    ):
        raise InputError(
            f"{type(choices.solver).__name__} cannot estimate its error, so it needs "
            "stepsize_controller=diffrax.ConstantStepSize() and max_step"
        )
    if system.limits and equations.max_step is None and choices.stepsize_controller is None:
        warnings.warn(
            "Diffrax's own loop may step over a brief change of a rate in time; give max_step",
            DrugjaxWarning,
            stacklevel=3,
        )
    return _solve(equations, jax.tree.map(jnp.asarray, problem), jnp.asarray(rtol), choices)
