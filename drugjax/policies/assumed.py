"""A policy's [set] and [priors], added to the draws of a model or a fit."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from drugjax._programs import stored_jit
from drugjax.calibration.laws import Law, WrittenLaw
from drugjax.calibration.priors import ByLevel, Prior, Walk, as_prior, law_of
from drugjax.calibration.steps import mask_of, overlaid, whole_of
from drugjax.calibration.support import has_valid_arguments
from drugjax.errors import InputError, located, require_known
from drugjax.model import expression as ex
from drugjax.model.description import in_dependency_order
from drugjax.model.equations import series_names
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import checked, limits_of
from drugjax.model.parser import check_name, parse
from drugjax.model.strata import Axes, Strata, knot_axis
from drugjax.policies.ensemble import Ensemble, filled

MAX_DRAWN_VALUES = 2 * 10**8
_ANY_NUMBER = (-math.inf, math.inf)


def walk_labels(strata: Strata, name: str, knots: Any, by: Axes) -> tuple[str, ...]:
    return tuple(f"{cell} at {time:g}" for time in knots for cell in strata.labels(name, by))


def names_used(given: Any) -> frozenset[str]:
    """By an entry of [set]."""
    return frozenset() if isinstance(given, Mapping) else parse(given).names


@functools.partial(stored_jit, static_argnums=(0, 1))
def _sample(law: Law, shape: tuple[int, ...], arguments: Any, seed: Any, stream: Any) -> Any:
    built = law.build(arguments)
    if built.event_shape:
        raise InputError("a prior must be for a single number")
    draws = built.expand(shape).sample(jax.random.fold_in(jax.random.key(seed), stream))
    return jnp.where(has_valid_arguments(built), draws, jnp.nan)


def _constant(ensemble: Ensemble, written: Expr, axes: Axes) -> np.ndarray:
    """For each draw, something that a prior depends on."""
    value = filled(ensemble.extended.resolve(written), ensemble.unchanged)
    if TIME in value.names:
        raise InputError("a prior cannot depend on time")
    if stray := set(ensemble.roots.axes_of(value)) - set(axes):
        raise InputError(f"it depends on something by {min(stray)}, so it needs that in by")
    return ensemble.roots.evaluate(value, axes)


def _draws(ensemble: Ensemble, name: str, law: Law, by: Axes, steps: int, seed: int) -> np.ndarray:
    """(step, draw, *by). A prior has a stream of its own, so adding another does not alter it."""
    shape = (steps, ensemble.roots.count, *ensemble.roots.strata.shape(by))
    if math.prod(shape) + sum(v.size for v in ensemble.roots.drawn.values()) > MAX_DRAWN_VALUES:
        raise InputError(f"the draws may hold {MAX_DRAWN_VALUES:,} values in all; take fewer")
    written = {used: ex.symbol(used) for used in law.names}
    if isinstance(law, WrittenLaw):
        places = {f"argument {i}": value for i, value in enumerate(law.args)}
        written = places | dict(law.keywords)
        keywords = tuple((key, ex.symbol(key)) for key, _ in law.keywords)
        law = WrittenLaw(law.family, tuple(map(ex.symbol, places)), keywords)
    arguments = {key: _constant(ensemble, value, by) for key, value in written.items()}
    try:
        return np.asarray(_sample(law, shape, arguments, seed, zlib.crc32(name.encode())), float)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError, NotImplementedError) as error:
        raise InputError(f"it cannot be drawn from: {error}") from None


def _declared(ensemble: Ensemble, name: str, axes: Axes, formula: Expr | None = None) -> Ensemble:
    """With the name known, and with its formula if it is not a root."""
    own = ensemble.equations
    if formula is not None:
        if name in own.compartments and TIME in filled(formula, ensemble.unchanged).names:
            raise InputError("an initial value cannot depend on time")
        ensemble = dataclasses.replace(ensemble, formulas={**ensemble.formulas, name: formula})
    if name not in own.input_spans:
        return dataclasses.replace(ensemble, others={**ensemble.others, name: axes})
    if stray := set(axes) - set(own.axes_of(name)):
        raise InputError(f"its value is by {min(stray)}, but the model's {name} is not")
    return ensemble


def _with_root(
    ensemble: Ensemble, name: str, axes: Axes, value: Any, labels: tuple[str, ...] | None = None
) -> Ensemble:
    """`labels` makes it an unknown."""
    roots = ensemble.roots.adding(name, axes, value, drawn=labels is not None)
    unknowns = {**ensemble.unknowns, **({} if labels is None else {name: labels})}
    return _declared(dataclasses.replace(ensemble, roots=roots, unknowns=unknowns), name, axes)


def _with_walk(ensemble: Ensemble, name: str, walk: Walk, span: Any, seed: int) -> Ensemble:
    strata = ensemble.roots.strata
    by, count = strata.declared(walk.by), math.ceil((span[1] - span[0]) / walk.every)
    steps = _draws(ensemble, name, walk.walk, by, count, seed).copy()
    kept = _constant(ensemble, parse(walk.persistence), by)
    for i in range(1, count):
        steps[i] += kept * steps[i - 1]
    values = np.moveaxis(np.cumsum([np.zeros_like(steps[0]), *steps], 0), 0, 1)
    knots, axis = span[0] + walk.every * np.arange(count + 1), knot_axis(count + 1)
    times, heights = series_names(name)
    ensemble = _with_root(ensemble, times, (axis,), knots)
    labels = walk_labels(strata, name, knots, by)
    ensemble = _with_root(ensemble, heights, (axis, *by), values, labels)
    table = ex.table(ex.symbol(TIME), ex.symbol(times), ex.symbol(heights), walk.interpolate)
    return _declared(ensemble, name, by, table)


def _with_prior(ensemble: Ensemble, name: str, prior: Prior, span: Any, seed: int) -> Ensemble:
    if isinstance(prior, Walk):
        return _with_walk(ensemble, name, prior, span, seed)
    strata = ensemble.roots.strata
    by = strata.declared(prior.by if isinstance(prior, ByLevel) else ())
    draws = _draws(ensemble, name, law_of(prior), by, 1, seed)[0]
    return _with_root(ensemble, name, by, draws, strata.labels(name, by))


def _with_set(ensemble: Ensemble, name: str, given: Any) -> Ensemble:
    strata, by = ensemble.roots.strata, ()
    if isinstance(given, Mapping):
        require_known("key", given, ("by", "value"))
        if "value" not in given:
            raise InputError("the key value is missing")
        by = strata.declared(given.get("by"))  # type: ignore[assignment]
        value = strata.filled(given["value"], by)
    elif any(node.op == "flow" for node in ex.walk([parse(given)])):
        raise InputError("flow(...) changes with the state; write it in an outcome")
    elif (formula := ensemble.resolve(given)).names:
        return _declared(ensemble, name, ensemble.extended.axes(formula), formula)
    else:
        value = ex.evaluate([formula], {})[0]
    limits = limits_of(ensemble.model).get(whole_of(name), _ANY_NUMBER)
    return _with_root(ensemble, name, by, checked(name, value, limits))


def with_assumptions(
    ensemble: Ensemble,
    priors: Mapping[str, Any],
    values: Mapping[str, Any],
    span: tuple[float, float],
    seed: int,
) -> Ensemble:
    """`span` is what a random walk must cover. An entry's own name means the model's value."""
    laws, own = {}, ensemble.equations
    entries: dict[str, list[str]] = {}
    uses: dict[str, frozenset[str]] = {}
    for section, given in (("priors", priors), ("set", values)):
        for label in given:
            with located(f"{section}.{label}"):
                check_name(name := whole_of(label))
                if name in ensemble.fitted:
                    raise InputError("the fit gives it already; to change it, use a scenario")
                if label in laws or name in own.definitions or name in dict(own.tallies):
                    raise InputError(
                        "it is already given, by a prior or by the model's let, inputs or tallies"
                    )
                if label != name:
                    mask_of(own, label)
                if section == "priors":
                    laws[label] = as_prior(given[label])
                used = laws[label].names if label in laws else names_used(given[label])
            lets = (own.definitions[n].names for n in used if n in own.definitions)
            uses[name] = used.union(uses.get(name, ()), *lets) - {name}
            entries.setdefault(name, []).append(label)
    # A fit's formulas were computed with the model's own values, and keep them.
    ensemble = _with_fitted_values_kept(ensemble, uses.keys() & own.input_spans.keys())
    for name in in_dependency_order(uses):
        cells = [label for label in entries[name] if label != name]
        keys = {
            label: f"{name}[others]" if cells and label == name else label
            for label in entries[name]
        }
        for label, key in keys.items():
            with located(f"{'priors' if label in laws else 'set'}.{label}"):
                if label in laws:
                    ensemble = _with_prior(ensemble, key, laws[label], span, seed)
                else:
                    ensemble = _with_set(ensemble, key, values[label])
        if cells:
            rest = ex.symbol(keys.get(name, name))
            whole = overlaid(own, name, rest, {label: ex.symbol(label) for label in cells})
            with located(cells[0]):
                ensemble = _declared(ensemble, name, ensemble.extended.axes(whole), whole)
    return ensemble


def _with_fitted_values_kept(ensemble: Ensemble, replaced: set[str]) -> Ensemble:
    for name in sorted(replaced):
        if any(name in formula.names for formula in ensemble.formulas.values()):
            alias, axes = f"{name} as fitted", ensemble.equations.axes_of(name)
            value = ensemble.roots.evaluate(ensemble.unchanged[name], axes)[0]
            formulas = {
                n: filled(f, {name: ex.symbol(alias)}) for n, f in ensemble.formulas.items()
            }
            ensemble = _with_root(
                dataclasses.replace(ensemble, formulas=formulas), alias, axes, value
            )
    return ensemble
