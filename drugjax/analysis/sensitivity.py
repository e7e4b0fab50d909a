"""Local sensitivities. A normalised index is the % change of an output for 1% more of an input."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from drugjax.analysis.blocks import require_at_most
from drugjax.analysis.counters import note_on, set_aside, without_counters
from drugjax.analysis.drug_free import find_anchor
from drugjax.analysis.indices import DISSENT, Indices, indexed_r0, notes_on, status_of
from drugjax.analysis.labelled import own_parameters, summed_and_cells, whole_and_cells
from drugjax.analysis.long_run import find_long_run, require_autonomous, settled_at
from drugjax.analysis.one_off import one_off
from drugjax.analysis.reproduction import Question, ask
from drugjax.analysis.steady import Anchor
from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import Expr
from drugjax.model.model import Model, is_traced, start_of, unpack
from drugjax.model.parser import parse
from drugjax.solve.integrate import Method, integrate, needs_stiff_solver
from drugjax.solve.march import Problem
from drugjax.solve.simulate import MAX_STEPS, checked_times, warn_about_timing
from drugjax.solve.status import Status, raise_for

if TYPE_CHECKING:
    import pandas as pd

MAX_PAIRED_CELLS = 200  # with more, interactions are between whole parameters only
MAX_SLOPES = 20_000_000  # in one table
_FEW_SLOPES = 1_500  # at one time


def output_expression(equations: Equations, text: str | None) -> Expr:
    """An output such as "A + H", summed over its strata. By default it is all the users."""
    if text is None:
        names = equations.users or equations.compartments
        return ex.total(equations.summed(ex.symbol(name)) for name in names)
    return equations.summed(equations.resolve(parse(text)))


@one_off(static=2)
def _r0_indices(
    equations: Equations, names: tuple[str, ...], parameters: Any, initial: Any, anchor: Anchor
) -> Any:
    indexed = indexed_r0(equations, parameters, initial, anchor)
    slopes = indexed.slopes.named(equations, names)
    return slopes.existing, slopes, status_of(indexed, slopes.existing)


def _notes(
    question: Question, anchor: Anchor, labels: tuple[str, ...], slopes: Any, status: Any
) -> tuple[str, ...]:
    """Why some indices are missing. Raises if there is no R0, or no index worth giving."""
    if is_traced(status):
        return ()
    if int(status) != Status.NO_DERIVATIVE:
        question.require(status, anchor)
    slopes = jax.device_get(jax.lax.stop_gradient(slopes) if is_traced(slopes) else slopes)
    notes = notes_on(question.equations, labels, slopes)
    if int(status) == Status.NO_DERIVATIVE:
        raise InputError(" ".join(notes).replace("There", "there", 1).removesuffix("."))
    return notes


def sensitivity(
    model: Model,
    *,
    initial: bool = False,
    at: float | None = None,
    invading: Sequence[str] | None = None,
) -> Indices:
    """The normalised index of R0 for each parameter and, if asked, each initial value.

    With strata each cell has one, and the plain name has that for scaling all its cells. An index
    that does not exist is NaN, and `.notes` says why. `at` and `invading` are as for `r0`.
    """
    question = ask(model, at, invading)
    equations, anchor = question.equations, find_anchor(*question.inputs)
    names = own_parameters(equations) + equations.compartments * initial
    indices, slopes, status = _r0_indices(equations, names, *question.inputs[1:], anchor)
    labels = whole_and_cells(equations, names)
    found = Indices.of(labels, indices, equations)
    assert isinstance(found, Indices)
    found.notes = _notes(question, anchor, labels, slopes, status)
    return found


@one_off(static=2)
def _log_hessian(
    equations: Equations, by_cell: bool, parameters: Any, initial: Any, anchor: Anchor
) -> Any:
    names = own_parameters(equations)
    labels = whole_and_cells(equations, names)
    chosen = [i for i, label in enumerate(labels) if by_cell or label in names]

    def slopes_after(changes: Any) -> Any:
        moved, rest = dict(zip(equations.parameters, parameters, strict=True)), changes
        for name in names:
            count = len(equations.cells_of(name)) if by_cell and equations.axes_of(name) else 0
            each = rest[1 : 1 + count].reshape(equations.shape_of(name)) if count else 0.0
            moved[name], rest = moved[name] * jnp.exp(rest[0] + each), rest[1 + count :]
        indexed = indexed_r0(equations, tuple(moved.values()), initial, anchor)
        slopes = indexed.slopes.named(equations, names)
        slopes = jax.tree.map(lambda part: part[np.array(chosen, int)], slopes)
        return (slopes.indices, slopes.dissent), (slopes, status_of(indexed, slopes.existing))

    (second, dissent), (slopes, status) = jax.jacfwd(slopes_after, has_aux=True)(
        jnp.zeros(len(chosen))
    )
    exists = jnp.isfinite(slopes.existing)
    exists = exists[:, None] & exists[None, :] & (jnp.abs(dissent) <= DISSENT)
    return jnp.where(exists, second, jnp.nan), slopes, status


def interactions(
    model: Model, *, at: float | None = None, invading: Sequence[str] | None = None
) -> "pd.DataFrame":
    """Second derivatives of log R0 by log parameters: how one's index moves with another.

    Cells are listed as well as whole parameters, if there are at most 200 of them. What does not
    exist is NaN, and `.attrs["notes"]` says why.
    """
    question = ask(model, at, invading)
    equations, anchor = question.equations, find_anchor(*question.inputs)
    names = own_parameters(equations)
    cells = sum(len(equations.cells_of(name)) for name in names if equations.axes_of(name))
    by_cell = cells <= MAX_PAIRED_CELLS
    labels = whole_and_cells(equations, names) if by_cell else names
    hessian, slopes, status = _log_hessian(equations, by_cell, *question.inputs[1:], anchor)
    notes = _notes(question, anchor, labels, slopes, status)
    if not notes and np.isnan(hessian).any():
        notes = ("Some interactions do not exist: groups tie for R0, or it has no second slope.",)
    if not by_cell:
        notes += (f"With over {MAX_PAIRED_CELLS} cells, only whole parameters are paired.",)
    return _table(np.asarray(hessian), list(labels), labels, notes)


def _table(values: np.ndarray, rows: Any, columns: Any, notes: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd

    table = pd.DataFrame(values, rows, list(columns))
    table.attrs["notes"] = list(notes)
    return table


def _jacobian(
    equations: Equations, function: Callable[..., Any], outputs: int, parameters: Any, initial: Any
) -> Any:
    """(output, input) slopes of `function(parameters, initial)`, in the mode with fewer passes."""
    given = dict(zip(equations.input_spans, (*parameters, *initial), strict=True))
    varied = {name: given[name] for name in (*own_parameters(equations), *equations.compartments)}
    count = sum(map(jnp.size, varied.values()))
    require_at_most(MAX_SLOPES, count * outputs, "a table of sensitivities", "entries")

    def of_varied(varied: dict[str, Any]) -> Any:
        values = tuple({**given, **varied}.values())
        found = function(values[: len(parameters)], values[len(parameters) :])
        return found[0], found

    mode = jax.jacrev if count > 4 * outputs else jax.jacfwd
    slopes, found = mode(of_varied, has_aux=True)(varied)
    columns = [
        slopes[name].reshape(outputs, -1) if name in varied else jnp.zeros((outputs, jnp.size(own)))
        for name, own in given.items()
    ]
    return jnp.concatenate(columns, 1), found


def _by_input(
    model: Model, slopes: np.ndarray, outputs: np.ndarray, normalised: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """(output, input) slopes by name and by cell; as indices, NaN for an output that is 0."""
    equations, parameters, initial = unpack(model)
    inputs = np.asarray(equations.join(parameters, initial))
    slopes = slopes[:, : len(inputs)]
    if normalised:
        slopes = slopes * inputs[None, :] / np.where(outputs == 0, np.nan, outputs)[:, None] + 0.0
    names = (*own_parameters(equations), *equations.compartments)
    return summed_and_cells(equations, names, slopes), whole_and_cells(equations, names)


@one_off()
def _endemic_slopes(equations: Equations, parameters: Any, initial: Any, anchor: Anchor) -> Any:
    def state(parameters: Any, initial: Any) -> Any:
        return (settled_at(equations, parameters, initial, anchor),)

    return _jacobian(equations, state, len(anchor.state), parameters, initial)


def endemic_sensitivity(model: Model, *, normalised: bool = True) -> "pd.DataFrame":
    """How the long-run state (columns) depends on each parameter and initial value (rows).

    With strata, a plain name is a compartment's total, or all the cells of an input moved together.
    """
    equations, parameters, initial = unpack(model)
    require_autonomous(equations)
    core = without_counters(equations)
    require_at_most(
        MAX_SLOPES, core.size * len(equations.inputs), "a table of sensitivities", "entries"
    )
    anchor = find_long_run(equations, parameters, initial)
    raise_for(anchor.status)
    slopes, (state,) = jax.device_get(_endemic_slopes(equations, parameters, initial, anchor))
    if not np.isfinite(slopes).all():
        raise InputError(
            "the long-run state is not an isolated equilibrium, so it has no implicit derivative"
        )

    def with_totals(by_cell: np.ndarray) -> np.ndarray:
        padded = np.concatenate([np.zeros((len(by_cell), len(core.parameter_cells))), by_cell], 1)
        return summed_and_cells(core, core.compartments, padded)

    table, rows = _by_input(model, with_totals(slopes.T).T, with_totals(state[None])[0], normalised)
    columns = whole_and_cells(core, core.compartments)
    return _table(table.T, list(rows), columns, note_on(set_aside(equations)))


def output_through_time(
    equations: Equations,
    output: Expr,
    parameters: Any,
    initial: Any,
    start: Any,
    times: Any,
    rtol: Any,
    method: Method = "auto",
) -> Any:
    problem = Problem(parameters, initial, start, times)
    states, status = integrate(equations, method, problem, rtol, MAX_STEPS)
    values = equations.evaluate([output], states.T, parameters, times)[0]
    return jnp.broadcast_to(values, times.shape), status


def _is_brief(method: Method, equations: Equations, *rest: Any) -> bool:
    """Whether all the sensitivities take less time to solve for than to optimise."""
    return equations.size * len(equations.inputs) <= _FEW_SLOPES


@one_off(4, _is_brief)
def _trajectory_slopes(
    method: Method,
    equations: Equations,
    counted: Equations,
    output: Expr,
    parameters: Any,
    initial: Any,
    start: Any,
    times: Any,
) -> Any:
    def series(parameters: Any, initial: Any) -> Any:
        whole = counted.padded(initial)
        return output_through_time(counted, output, parameters, whole, start, times, 1e-8, method)

    return _jacobian(equations, series, len(times), parameters, initial)


def trajectory_sensitivity(
    model: Model,
    times: Any,
    output: str | None = None,
    *,
    start: float | None = None,
    normalised: bool = True,
) -> "pd.DataFrame":
    """How an output such as "A + H" depends, at each time (rows), on each input (columns).

    With strata, the output is summed over them, and a plain name moves all its cells together.
    """
    import pandas as pd

    equations, parameters, initial = unpack(model)
    start = start_of(model) if start is None else start
    times = checked_times(times, start)
    tallied = output is not None and not parse(output).names.isdisjoint(dict(equations.tallies))
    counted = equations.with_tallies() if tallied else equations
    expression = output_expression(counted, output)
    warn_about_timing(model, start, times[-1])
    problem = (equations, counted, expression, parameters, initial, np.float64(start), times)
    slopes, (values, status) = jax.device_get(_trajectory_slopes("impatient", *problem))
    if needs_stiff_solver(counted, status):
        slopes, (values, status) = jax.device_get(_trajectory_slopes("stiff", *problem))
    raise_for(status)
    table, columns = _by_input(model, slopes, values, normalised)
    return _table(table, pd.Index(times, name="time"), columns, ())
