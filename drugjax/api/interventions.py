"""Interventions for one model, or over a fit's posterior."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from drugjax.errors import InputError, require_count
from drugjax.files.control_file import read_control
from drugjax.model.model import Model, equations_of, start_of
from drugjax.policies.cheapest import Intervention, Lever, find_cheapest
from drugjax.policies.optimal import Control, ControlProblem, optimal_control
from drugjax.solve.batch import Batch
from drugjax.solve.varying import group_of, target_of
from drugjax.text import PathLike

if TYPE_CHECKING:
    from drugjax.api.fit import Fit


def control(
    problem: ControlProblem | PathLike, *, fit: "Fit | None" = None, draws: int = 64
) -> Control:
    """The controls that minimise a problem's cost, or its mean over `draws` of a fit's posterior.

    With a fit, time runs from its start, and its draws replace the model's values, except for
    those in a control file's [set].
    """
    fixed: dict[str, float] = {}
    if not isinstance(problem, ControlProblem):
        problem, fixed = read_control(problem)
    if fit is None:
        return optimal_control(
            problem, Batch.of(problem.model, [], []).base[None], start_of(problem.model)
        )
    require_count("draws", draws, 1, 100_000)
    model, sets = fit._as_sets(draws, through_time=True)
    places = {label: place for place, label in enumerate(equations_of(model).inputs)}
    wanted = Batch.of(problem.model, [], [])
    if set(places) != set(wanted.equations.inputs):
        raise InputError("the fit is of a different model from the control problem's")
    inputs = Batch.of(model, list(sets), list(sets.values())).inputs()
    inputs = inputs[[places[label] for label in wanted.equations.inputs]]
    for label in fixed:
        own = list(group_of(target_of(wanted.equations, label)).places)
        inputs[own] = wanted.base[own, None]
    return optimal_control(problem, inputs.T, fit.calibration.start)


def cheapest_change(
    subject: "Model | Fit",
    levers: Mapping[str, Lever | tuple[float, ...]],
    *,
    probability: float | None = None,
    target: float = 1.0,
    at: float | None = None,
) -> Intervention:
    """The cheapest fixed values of the levers that bring R0 below `target`.

    For a fit, that must hold with `probability` (0.9 by default). A lever that the fit left
    uncertain is moved by its median, and every draw is scaled in proportion.

    With strata each cell is a lever of its own, and "beta*" is one factor on all. `at` holds rates
    that depend on time as at that time.
    """
    chosen = {
        name: lever if isinstance(lever, Lever) else Lever(*lever) for name, lever in levers.items()
    }
    if not isinstance(subject, Model):
        wanted = 0.9 if probability is None else probability
        return find_cheapest(
            subject.calibration.model, subject._batch(), chosen, target, wanted, at
        )
    if probability is not None:
        raise InputError("a probability needs a fit; a model has one R0")
    own = Batch.of(subject, [], [])
    return find_cheapest(
        subject, Batch.whole(own.equations, own.base[:, None]), chosen, target, None, at
    )
