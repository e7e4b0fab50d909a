"""Two quick stand-ins for the posterior: a normal curve at its mode, and variational inference."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal

from drugjax.calibration.program import Program
from drugjax.sampling.optimise import Found, climb, curvature, fixed_potential, polish

_SVI_STEPS, _PARTICLES = 2000, 8


class Normal(NamedTuple):
    """A normal distribution on the unbounded scale, and whether the search for it settled."""

    centre: np.ndarray
    factor: np.ndarray
    settled: bool

    def draw(self, count: int, seed: int) -> np.ndarray:
        noise = np.random.default_rng(seed).standard_normal((count, len(self.centre)))
        return self.centre + noise @ self.factor.T


def find_modes(
    program: Program, found: Sequence[Found], scales: np.ndarray
) -> list[tuple[np.ndarray, float]]:
    """The distinct summits that the starts lead to, with their potentials, highest first."""
    tops = [jax.device_get(polish(program, one.point, scales)) for one in found]
    modes: list[tuple[np.ndarray, float]] = []
    for point, potential in sorted(tops, key=lambda top: top[1]):
        # Two points are on one summit if the ground between them does not dip.
        between = climb(program, np.array([(point + other) / 2 for other, _ in modes]), scales, 1)
        if np.isfinite(potential) and all(middle.potential > potential + 0.1 for middle in between):
            modes.append((point, float(potential)))
    return modes


def laplace(program: Program, mode: np.ndarray, scales: np.ndarray) -> Normal:
    return Normal(mode, *curvature(program, mode, scales, least=0.01))


@jax.jit
def _fit_guide(program: Program, centre: Any, factor: Any, seed: Any) -> Any:
    """SVI in coordinates that the Laplace approximation makes round, where Adam does well."""
    size = len(centre)

    def model() -> None:
        offset = numpyro.sample("offset", dist.Normal(jnp.zeros(size), 1).to_event(1).mask(False))
        numpyro.factor("posterior", -fixed_potential(program, centre + factor @ offset))

    origin = init_to_value(values={"offset": jnp.zeros(size)})
    guide = AutoMultivariateNormal(model, init_loc_fn=origin, init_scale=0.7)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, _SVI_STEPS, 0.01))
    svi = SVI(model, guide, optimiser, Trace_ELBO(_PARTICLES, vectorize_particles=False))
    state, losses = jax.lax.scan(
        lambda state, _: svi.stable_update(state), svi.init(jax.random.key(seed)), length=_SVI_STEPS
    )
    found = guide.get_posterior(svi.get_params(state))
    return found.loc, found.scale_tril, losses


def variational(program: Program, start: Normal, seed: int) -> Normal:
    loc, scale, losses = jax.device_get(_fit_guide(program, start.centre, start.factor, seed))
    earlier, later = (part[np.isfinite(part)] for part in np.split(losses, 4)[2:])
    enough = min(len(earlier), len(later)) > _SVI_STEPS / 8
    settled = enough and abs(np.median(earlier) - np.median(later)) < 0.5
    return Normal(start.centre + start.factor @ loc, start.factor @ scale, bool(settled))
