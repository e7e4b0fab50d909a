"""Priors and likelihoods that cannot work, refused before anything is compiled."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from drugjax.calibration.program import Named, Program
from drugjax.calibration.ranges import require_ranges
from drugjax.calibration.rows import Rows, law_at, scores
from drugjax.calibration.support import ends
from drugjax.calibration.unknowns import Unknown
from drugjax.errors import InputError, located


@contextmanager
def _as_input_error(prefix: str = "") -> Iterator[None]:
    """NumPyro refuses a distribution's arguments in many ways."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError, AssertionError) as error:
        raise InputError(f"{prefix}{error}") from None


def _check_prior(block: Unknown, values: Named) -> Any:
    with located(f"priors.{block.name}"), _as_input_error():
        law = block.prior(values)
        if law.is_discrete or law.shape() not in ((), block.shape[block.walk :]):
            raise InputError("a prior must be continuous, and for a single number")
    return block.value(jnp.ones(block.shape), values)


def _fixed(end: Any, otherwise: float) -> Any:
    return otherwise if end is None or isinstance(end, jax.core.Tracer) else np.asarray(end)


def _check_rows(name: str, law: dist.Distribution, rows: Rows, times: np.ndarray) -> None:
    """`rows` holds NumPy arrays."""
    values, support = np.asarray(rows.values), law.support
    low = high = values
    if rows.bounds is not None:
        low, high = np.where(np.isnan(values), rows.bounds, values)
    least, most = map(_fixed, ends(support), (-np.inf, np.inf))
    low, high = np.maximum(low, least), np.minimum(high, most)
    if law.is_discrete:
        wrong, why = np.ceil(np.maximum(low, 0)) > high, "it is for counts"
        why += f" up to {np.max(most):g}" if np.isfinite(most).all() else ""
    else:
        wrong, why = (
            np.where(np.isnan(values), low >= high, low > high),
            f"its support is {support}",
        )
        wrong |= (values == 0) & (support is dist.constraints.positive)
    if wrong.any():
        row = int(wrong.argmax())
        time = times[rows.at[row if rows.period is None else rows.period[row]]]
        value = f"{values[row]:g}"
        if rows.bounds is not None and np.isnan(values[row]):
            value = "between {:g} and {:g}".format(*rows.bounds[:, row])
        raise InputError(
            f"{name} is {value} at time {time:g}, which its likelihood cannot give: {why}"
        )


def check_laws(program: Program, names: Sequence[str]) -> None:
    """Refuse priors that NUTS cannot sample, and values that a likelihood cannot give, such as
    2.5 for a count.
    """
    layout, (series, times) = program.layout, jax.device_get((program.series, program.times))

    def build(program: Program) -> None:
        values = program.resolve(_check_prior)
        given = program.arguments(values, jnp.ones((len(times), layout.solved.size)))
        for number, (name, rows) in enumerate(zip(names, series, strict=True)):
            likelihood = layout.likelihoods[number]
            law = law_at(likelihood, given[number])
            if law.expand(rows.values.shape).event_shape:
                raise InputError(f"the likelihood of {name} must be for a single number")
            _check_rows(name, law, rows, times)
            if rows.groups is not None:
                with located(f"the likelihood of {name}"):
                    require_ranges(law, wide=len(rows.groups[2]) > 0)
                scores(likelihood, program.series[number], given[number])

    with _as_input_error("a likelihood cannot be built: "):
        jax.eval_shape(build, program)
