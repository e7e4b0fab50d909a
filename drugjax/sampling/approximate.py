"""Two quick stand-ins for the posterior: a normal curve in a chart, and variational inference."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jaxtyping import Array, ArrayLike
from numpyro.infer import SVI, Trace_ELBO

from drugjax._programs import stored_jit
from drugjax.sampling.chart import Chart
from drugjax.sampling.target import Points, Target, fixed_potential

_SVI_STEPS, _PARTICLES = 2000, 8
_FIRST_SPREAD = 0.7


def draw(target: Target, chart: Chart, count: int, seed: int) -> Points:
    """From the distribution that is a standard normal in this chart."""
    noise = np.random.default_rng(seed).standard_normal((count, len(chart.centre)))
    return chart.points(target, noise)


@stored_jit
def _fit_guide(target: Target, chart: Chart, seed: ArrayLike) -> tuple[dict[str, Array], Array]:
    """SVI in the chart, where Adam does well. The guide is dense where the chart is."""
    dense, size = len(chart.axes), len(chart.centre)
    noise = dist.Normal(jnp.zeros(size), 1).to_event(1)

    def model() -> None:
        point, log_volume = chart.place(target, numpyro.sample("offset", noise.mask(False)))
        numpyro.factor("posterior", log_volume - fixed_potential(target, point))

    def guide() -> None:
        centre = numpyro.param("centre", jnp.zeros(size))
        shear = numpyro.param("shear", jnp.zeros((dense, dense)))
        log_spreads = numpyro.param("log_spreads", jnp.full(size, np.log(_FIRST_SPREAD)))
        draw = numpyro.sample("noise", noise, infer={"is_auxiliary": True})
        # The shear has a unit Jacobian.
        sheared = draw.at[:dense].add(jnp.tril(shear, -1) @ draw[:dense])
        offset = centre + jnp.exp(log_spreads) * sheared
        numpyro.sample("offset", dist.Delta(offset, -log_spreads.sum(), event_dim=1))

    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, _SVI_STEPS, 0.01))
    svi = SVI(model, guide, optimiser, Trace_ELBO(_PARTICLES, vectorize_particles=False))
    state, losses = jax.lax.scan(
        lambda state, _: svi.stable_update(state), svi.init(jax.random.key(seed)), length=_SVI_STEPS
    )
    return svi.get_params(state), losses


def variational(target: Target, chart: Chart, seed: int) -> tuple[Chart, bool]:
    """The chart whose normal is nearest the density, and whether the search for it settled."""
    guide, losses = jax.device_get(_fit_guide(target, chart, seed))
    earlier, later = (part[np.isfinite(part)] for part in np.split(losses, 4)[2:])
    enough = min(len(earlier), len(later)) > _SVI_STEPS / 8
    # Adam's jitter adds a little to the loss for each unknown, until its steps shrink.
    allowed = 0.5 + 0.005 * len(chart.centre)
    settled = enough and abs(np.median(earlier) - np.median(later)) < allowed
    dense, centre, spreads = len(chart.axes), guide["centre"], np.exp(guide["log_spreads"])
    moved = np.append(chart.axes @ centre[:dense], chart.spreads * centre[dense:])
    fitted = dataclasses.replace(
        chart,
        centre=chart.centre + moved,
        axes=chart.axes * spreads[:dense] @ (np.eye(dense) + np.tril(guide["shear"], -1)),
        spreads=chart.spreads * spreads[dense:],
    )
    return fitted, bool(settled)
