"""Where a distribution gives any probability at all.

NumPyro's densities are bare formulas unless it validates, and validating raises while tracing. So
Uniform(0, 1) has a density at 7, and Poisson(-3) gives a count of 0 a probability of 20.
"""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints


def ends(constraint: Any) -> tuple[Any, Any]:
    """The least and the greatest value that a constraint allows; None where there is no end."""
    if constraint is constraints.boolean:
        return 0.0, 1.0
    return getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)


def _between(value: Any, constraint: Any) -> Any:
    # Ends count as inside, and whole numbers are not required: a mean may be exactly 0, and a
    # binomial's size may be a compartment. At an end the formula decides.
    low, high = ends(constraint)
    return (True if low is None else value >= low) & (True if high is None else value <= high)


def has_valid_arguments(law: dist.Distribution) -> Bool[Array, "..."]:
    valid: Any = True
    for name, constraint in law.arg_constraints.items():
        if not constraints.is_dependent(constraint) and not constraint.event_dim:
            value = getattr(law, name)
            valid = valid & _between(value, constraint) & ~jnp.isnan(value)
    if isinstance(base := getattr(law, "base_dist", None), dist.Distribution):
        valid = valid & has_valid_arguments(base)
    return jnp.asarray(valid)


def log_probability(law: dist.Distribution, value: Any) -> Float[Array, "..."]:
    """The law's log density: minus infinity outside its support, or for impossible arguments."""
    possible = _between(value, law.support) & has_valid_arguments(law)
    return jnp.where(possible, law.log_prob(value), -jnp.inf)
