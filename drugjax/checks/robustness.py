"""How far R0 rests on assumptions, and what the likelihood alone says about each unknown."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from drugjax._programs import stored_jit
from drugjax.calibration.draws import named_draws, prior_points
from drugjax.calibration.program import Program
from drugjax.checks.bounds import bounded, unbounded
from drugjax.checks.diagnostics import mixing
from drugjax.checks.posterior import Posterior
from drugjax.checks.run import Progress, prior_scales, run_nuts, silent
from drugjax.checks.summary import bands
from drugjax.checks.trust import MAX_R_HAT
from drugjax.errors import InputError, require_count, require_known
from drugjax.model.model import checked
from drugjax.sampling.optimise import polish
from drugjax.solve.batch import on_all_devices

# In a profile the priors are this weak: enough to stop flat directions running off, and no more.
_FAINT = 1e-4
_MOST_PROFILED = 100


def posterior_points(posterior: Posterior) -> np.ndarray:
    return np.asarray(unbounded(posterior._program, posterior._unknowns()))


def prior_of(posterior: Posterior) -> np.ndarray:
    return np.asarray(prior_points(posterior._program, posterior.record.seed))


def _r0_row(r0: np.ndarray, converged: bool) -> dict[str, Any]:
    return {
        **{k: float(v) for k, v in bands(r0.ravel()).items()},
        "p_above_1": float(np.mean(r0[np.isfinite(r0)] > 1)),
        "converged": converged,
    }


def _refitted(
    posterior: Posterior, label: str, progress: Progress, **changes: float
) -> dict[str, Any]:
    calibration = posterior.calibration
    program = posterior._program.replace(**changes)
    drawn = run_nuts(
        program,
        prior_of(posterior),
        calibration.sampler,
        posterior.record.seed,
        lambda stage, share: progress(f"{label}: {stage.lower()}", share),
    )
    r0 = named_draws(
        posterior._program, calibration, drawn.points.reshape(-1, drawn.points.shape[-1])
    )["R0"]
    r_hat = mixing(np.nan_to_num(r0).reshape(drawn.points.shape[:2]))[1]
    return _r0_row(r0, bool(r_hat < MAX_R_HAT and not drawn.statistics["diverging"].any()))


def r0_by_drift(
    posterior: Posterior, drifts: Sequence[float] | None = None, progress: Progress = silent
) -> pd.DataFrame:
    """R0 from new fits with other drifts; by default 0.4 and 4 times the snapshot's own."""
    snapshot, own = (
        posterior.calibration.snapshot,
        _r0_row(posterior.draws("R0"), posterior.converged),
    )
    if snapshot is None:
        raise InputError("this fit has no snapshot, so it has no drift")
    wanted = (
        [round(snapshot.drift * factor, 12) for factor in (0.4, 4)] if drifts is None else drifts
    )
    rows = {
        d: _refitted(posterior, f"Drift {d:g}", progress, drift=d)
        for d in np.ravel(checked("drift", wanted, (1e-9, np.inf)))
    }
    return (
        pd.DataFrame.from_dict({**rows, snapshot.drift: own}, orient="index")
        .sort_index()
        .rename_axis("drift")
    )


def r0_by_prior_width(
    posterior: Posterior, widths: Sequence[float] = (0.5, 2), progress: Progress = silent
) -> pd.DataFrame:
    """R0 from new fits with every prior made narrower or wider, on the scale on which it is
    sampled.
    """
    own = _r0_row(posterior.draws("R0"), posterior.converged)
    rows = {
        w: _refitted(posterior, f"Priors x {w:g}", progress, prior_power=w**-2.0)
        for w in np.ravel(checked("width", widths, (0.01, 100)))
    }
    return (
        pd.DataFrame.from_dict({**rows, 1.0: own}, orient="index")
        .sort_index()
        .rename_axis("prior width")
    )


def _own_priors(program: Program) -> dict[str, int]:
    """The place of each unknown whose prior is the user's belief, and no part of the model."""
    layout = program.layout
    blocks = [b for b in layout.blocks if b.name in layout.with_priors and not b.is_pooled]
    return {cell: block.first + i for block in blocks for i, cell in enumerate(block.cells)}


@stored_jit
def _prior_slopes(program: Program, points: Any, places: Any) -> Any:
    def slopes(place: Any) -> Any:
        own = jax.grad(lambda point: program.constrain(point)[1][place])
        return jax.vmap(own)(points)[:, place]

    return jax.lax.map(slopes, places).T


def r0_by_prior(posterior: Posterior) -> pd.DataFrame:
    """The % change in R0's geometric mean if one prior moved up by its own standard deviation.

    To first order this is a posterior covariance, so it needs no new fit. `se` ignores
    autocorrelation.
    """
    program = posterior._program
    with np.errstate(divide="ignore"):
        log_r0 = np.log(posterior.draws("R0")[posterior._valid()])
    own = _own_priors(program)
    places = np.array(list(own.values()), int)
    slopes = np.asarray(_prior_slopes(program, posterior_points(posterior), places))
    slopes = slopes[np.isfinite(log_r0)]
    log_r0 = log_r0[np.isfinite(log_r0)]
    products = (
        -(log_r0 - log_r0.mean())[:, None]
        * (slopes - slopes.mean(0))
        * prior_scales(prior_of(posterior))[places]
    )
    table = {
        "r0_change_percent": 100 * np.expm1(products.mean(0)),
        "se": 100 * products.std(0) / np.sqrt(len(log_r0)),
    }
    frame = pd.DataFrame(table, list(own))
    return frame.sort_values("r0_change_percent", key=np.abs, ascending=False)


def why_no_profile(posterior: Posterior) -> str | None:
    layout = posterior._program.layout
    if pooled := [block.name for block in layout.blocks if block.is_pooled]:
        return (
            f"the prior of {pooled[0]} is a part of the model, which the likelihood alone leaves "
            "out"
        )
    if layout.size > _MOST_PROFILED:
        return f"a profile takes {_MOST_PROFILED} unknowns at most, not {layout.size:,}"
    return None if layout.with_priors else "the fit has no priors"


def profile(
    posterior: Posterior, names: Sequence[str] | None = None, *, points: int = 13
) -> pd.DataFrame:
    """Profile likelihoods: the best log likelihood with one unknown held, less the best of all.

    Values whose `log_likelihood` is above -1.92 form a 95% interval; a flat profile is
    unidentified.
    """
    if reason := why_no_profile(posterior):
        raise InputError(f"there are no profiles, as {reason}")
    program = posterior._program.replace(prior_power=_FAINT)
    unknowns = [cell for block in program.layout.blocks for cell in block.cells]
    if names is None:
        names = list(_own_priors(program))
    names = [names] if isinstance(names, str) else names
    require_known("quantity with a prior", names, unknowns)
    require_count("points", points, 3, 1000)
    draws = posterior_points(posterior)
    centre, spread = np.median(draws, 0), draws.std(0)

    def trace(name: str, device: Any) -> tuple[np.ndarray, np.ndarray]:
        index, own = unknowns.index(name), jax.device_put(program, device)
        held = np.arange(len(unknowns)) == index
        grid = centre[index] + spread[index] * np.linspace(-3.5, 3.5, points)
        found: dict[int, Any] = {}
        for i in sorted(range(points), key=lambda i: abs(i - points // 2)):
            # From the neighbour's best too, in case the ridge curves away from the centre.
            starts = [centre, *(found[j][0] for j in (i - 1, i + 1) if j in found)]
            tops = jax.device_get(
                [polish(own, np.where(held, grid[i], start), spread * ~held) for start in starts]
            )
            found[i] = min(tops, key=lambda top: top[1])
        return np.array([found[i][0] for i in range(points)]), -np.array(
            [found[i][1] for i in range(points)]
        )

    traces = on_all_devices(trace, names)
    best = max(heights.max() for _, heights in traces)
    frames = [
        pd.DataFrame(
            {
                "name": name,
                "value": np.asarray(bounded(program, tops))[:, unknowns.index(name)],
                "log_likelihood": heights - best,
            }
        )
        for name, (tops, heights) in zip(names, traces, strict=True)
    ]
    return pd.concat(frames, ignore_index=True)
