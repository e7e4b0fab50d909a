"""From the model's states to each row's likelihood."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from drugjax.calibration.formulas import Formula, formula
from drugjax.calibration.observe import Observe
from drugjax.calibration.ranges import MAX_SUMMED, log_range
from drugjax.calibration.support import log_probability
from drugjax.calibration.timeline import Timeline, spans
from drugjax.errors import InputError, located, require_known
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import TIME, Expr
from drugjax.model.strata import Axes, Strata
from drugjax.solve.take import take

Places = Int[Array, " place"]
Arguments = dict[str, Any]  # a value for each row, or one for all, of each term and column


class Rows(NamedTuple):
    """One series. Rows of several levels share a period, which is computed once for them all.

    `at`, `begin` and `end` are each period's places in the program's list of times.
    """

    values: Float[Array, " row"]
    columns: dict[str, Float[Array, " row"]]
    at: Int[Array, " period"]
    begin: Int[Array, " period"]
    end: Int[Array, " period"]
    period: Int[Array, " row"] | None  # None if each row has its own
    levels: dict[str, Int[Array, " row"]]
    bounds: Float[Array, "2 row"] | None
    groups: tuple[Places, Places, Places] | None  # exact rows, short ranges, and wide ones


@dataclass(frozen=True)
class Likelihood:
    formula: Formula
    axes: tuple[Axes, ...]  # of each term
    longest: int  # the most stretches between saved times in any period
    counts: int  # the most counts in any short range


def pick(values: Float[Array, "time ..."], places: Places) -> Float[Array, "place ..."]:
    """`values[places]`. For a few numbers, a sum over a mask is the quickest."""
    if values.ndim > 1 or values.size * places.size > 10_000:
        return take(values, places)
    chosen = places[:, None] == jnp.arange(len(values))[None, :]
    return jnp.where(chosen, values[None, :], 0.0).sum(1)


def period_totals(amounts: Float[Array, "time ..."], rows: Rows, longest: int) -> Array:
    """The sum over each period of the amounts since the time before.

    Nothing is subtracted, so a tiny total after a large one stays exact. Sums of 1, 2, 4, ...
    neighbours make up a period of any length.
    """
    if longest <= 1:
        return pick(amounts, rows.end)
    place, length, total = rows.begin + 1, rows.end - rows.begin, jnp.zeros(())
    for power in range(longest.bit_length()):
        used, width = (length >> power) & 1, 1 << power
        part = pick(amounts, jnp.minimum(place, len(amounts) - 1))
        total += jnp.where(used.reshape(-1, *[1] * (part.ndim - 1)) == 1, part, 0.0)
        place += used * width
        amounts += jnp.concatenate([amounts[width:], jnp.zeros_like(amounts[:width])])
    return total


def counted_flows(model: Equations, series: Sequence[Observe]) -> dict[str, Expr]:
    """The rate behind each total(...) of the likelihoods: a flow's, or a tally's."""
    rates, flows = {}, dict(model.declared)
    for one in series:
        for name in sorted(n for n in one.likelihood.names if n.startswith("total(")):
            with located(f"the likelihood of {one.name}"):
                require_known("flow", [own := name[6:-1]], [*flows, *model.tally_rates])
            rates[name] = model.flow_rate(own) if own in flows else model.tally_rates[own]
    return rates


def _groups(one: Observe) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], int]:
    low, high = one.bounds
    counts = np.floor(high) - np.ceil(np.maximum(low, 0)) + 1
    short = one.censored & (counts <= MAX_SUMMED)
    exact, few, wide = map(np.flatnonzero, (~one.censored, short, one.censored & ~short))
    return (exact, few, wide), int(counts[short].max(initial=1))


def likelihood_of(
    one: Observe,
    equations: Equations,
    further: Mapping[str, Axes],
    varying: Collection[str],
    timeline: Timeline,
) -> Likelihood:
    """`equations` has the counters. `further` gives the axes of the fit's own names."""
    known = [*equations.input_spans, *equations.definitions, *further]
    if clash := sorted(one.likelihood.names & set(one.columns) & set(known)):
        raise InputError(
            f"{clash[0]!r} is both a column and a name of the model; rename the column"
        )
    if one.by and not equations.strata:
        raise InputError(f"its rows are by {next(iter(one.by))}, but the model has no strata")
    require_known("stratum", one.by, equations.strata.levels)
    shown = [name for name in known if "." not in name or name.startswith("total(")]
    require_known("name", sorted(one.likelihood.names), [*shown, *one.columns, TIME])
    changed = {equations.definitions[n]: ex.symbol(n) for n in equations.series if n in varying}
    extra = {**further, **dict.fromkeys(set(one.columns) - set(known), ())}
    found = formula(
        one.likelihood,
        lambda written: ex.replace([equations.resolve(written, extra)], changed)[0],
        extra.keys() - further.keys(),
    )
    extra |= {name.value: equations.axes(own) for own, name in changed.items()}
    axes = tuple(equations.axes(term, extra) for _, term in found.terms)
    if stray := sorted({axis for own in axes for axis in own} - one.by.keys()):
        raise InputError(
            f"it has a value for each level of {stray[0]}, but the rows name none. Give by = "
            f'{{ {stray[0]} = "column" }}, or for the total write sum(..., {stray[0]})'
        )
    unused = [axis for axis in one.by if not any(axis in own for own in axes)]
    if unused and found.terms and one.likelihood.names.isdisjoint(one.columns):
        raise InputError(f"its rows are by {unused[0]}, but it is the same for every {unused[0]}")
    _, begin, end = np.searchsorted(timeline.times, spans(one, timeline.start))
    return Likelihood(found, axes, int((end - begin).max()), _groups(one)[1] if one.bounds else 0)


def rows_of(one: Observe, strata: Strata, timeline: Timeline) -> Rows:
    """The series as NumPy arrays."""
    places, period, levels = np.searchsorted(timeline.times, spans(one, timeline.start)), None, {}
    if one.by:
        places, period = np.unique(places, axis=1, return_inverse=True)
    for stratum, labels in one.by.items():
        known = {label: place for place, label in enumerate(strata.levels[stratum])}
        require_known(f"level of {stratum} in {one.name}", dict.fromkeys(labels), known)
        levels[stratum] = np.array([known[label] for label in labels])
    bounds, groups = (np.array(one.bounds), _groups(one)[0]) if one.bounds else (None, None)
    fields: Any = (one.values, dict(one.columns), *places, period, levels, bounds, groups)
    return Rows(*fields)


def law_at(
    likelihood: Likelihood, arguments: Arguments, places: Places | None = None
) -> dist.Distribution:
    """The distribution of every row, or of some."""
    if places is not None:
        arguments = {k: pick(v, places) if jnp.ndim(v) else v for k, v in arguments.items()}
    return likelihood.formula.law.build(arguments)


def scores(likelihood: Likelihood, rows: Rows, arguments: Arguments) -> list[Array]:
    """The log likelihoods of the rows: all together, or in each of their `groups`."""
    if rows.groups is None or rows.bounds is None:
        return [log_probability(law_at(likelihood, arguments), rows.values)]
    found = []
    for kind, places in zip(("exact", "short", "wide"), rows.groups, strict=True):
        if not len(places):
            found.append(jnp.zeros(0))
        elif kind == "exact":
            found.append(
                log_probability(law_at(likelihood, arguments, places), rows.values[places])
            )
        else:
            counts = likelihood.counts if kind == "short" else None
            law = law_at(likelihood, arguments, places)
            low, high = rows.bounds[:, places]
            found.append(log_range(law, low, high, counts))
    return found
