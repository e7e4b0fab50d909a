"""From a calibration to a posterior: find the modes, run the method, gather the draws."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from drugjax._programs import meanwhile
from drugjax.calibration.calibration import Calibration, Sampler
from drugjax.calibration.draws import check_laws, frozen_equations, named_draws, prior_points
from drugjax.calibration.program import Program, compile_program
from drugjax.checks.bounds import walls
from drugjax.checks.diagnostics import separate_modes
from drugjax.checks.modes import mode_notes, mode_problems, summits
from drugjax.checks.posterior import Posterior, Record
from drugjax.checks.tolerance import is_accurate, loosened
from drugjax.checks.versions import versions
from drugjax.errors import InputError, require_count, require_known
from drugjax.sampling import chains, nuts, optimise
from drugjax.sampling.chart import Chart
from drugjax.sampling.fence import fenced_chart
from drugjax.sampling.hierarchy.survey import survey_hierarchy
from drugjax.sampling.hierarchy.tiers import latent_sites
from drugjax.sampling.modes import Mode
from drugjax.sampling.resume import Checkpoint
from drugjax.sampling.survey import Survey, TooStiff, prior_scales, survey
from drugjax.sampling.target import Points, Progress, silent

__all__ = ["METHODS", "Progress", "prior_scales", "run", "run_nuts", "silent"]

METHODS = ("nuts", "map", "svi")


class Drawn(NamedTuple):
    program: Program  # with the solver that the draws needed
    points: Float[np.ndarray, "chain draw unknown"]
    statistics: dict[str, np.ndarray]
    modes: list[Mode]
    weighed: bool  # the draws hold every mode of comparable mass at its right weight
    settled: bool = True
    target_accept: float | None = None
    failed_solves: int = 0


def _surveyed(
    program: Program, prior: Points, seed: int, progress: Progress, for_nuts: bool
) -> tuple[Program, Survey]:
    """The program comes back with the solver that the search needed."""
    can_harden = program.method == "explicit"
    with contextlib.suppress(TooStiff):
        if latent := latent_sites(program.layout.sites):
            progress("Finding the modes", 0)
            found = survey_hierarchy(program, latent, prior, seed, progress, can_harden=can_harden)
        else:
            found = survey(program, prior, seed, can_harden=can_harden, for_nuts=for_nuts)
        # NUTS sees for itself if the step limit is what stopped the climbs.
        if for_nuts or found.modes[0].settled or not can_harden:
            return program, found
    return _surveyed(program.replace(method="auto"), prior, seed, _renamed(progress), for_nuts)


def _renamed(progress: Progress, change: str = "the stiff solver") -> Progress:
    return lambda stage, share: progress(f"{stage}, with {change}", share)


def _past_walls(
    program: Program, sampled: chains.Sampled, sample: Callable[..., chains.Sampled | None]
) -> chains.Sampled | None:
    """Sample again behind a fence, if paths diverged and a prior reaches past a range."""
    if not sampled.statistics["diverging"].any():
        return sampled
    draws = sampled.points.reshape(-1, program.size)
    ends = walls(program, draws.mean(0))
    return sample([fenced_chart(draws, *ends)]) if np.isfinite(ends).any() else sampled


def _sampled(
    program: Program,
    found: Survey,
    sampler: Sampler,
    seed: int,
    progress: Progress,
    checkpoint: Checkpoint | None,
) -> chains.Sampled | None:
    settings = chains.Settings(
        chains=int(sampler.chains),
        warmup=int(sampler.warmup),
        draws=int(sampler.draws),
        target_accept=sampler.target_accept,
        seed=seed,
        label=f"{program.method} {float(program.rtol)}",
        stop_at_failure=program.method == "explicit",
    )
    sample = functools.partial(
        chains.sample,
        program,
        settings=settings,
        evaluate=found.evaluate,
        progress=progress,
        checkpoint=checkpoint,
    )
    sampled = sample(found.charts, refit=found.refit)
    if sampled and len(found.charts) == 1 and found.charts[0].bend is None:
        sampled = _past_walls(program, sampled, sample)
    return sampled


def run_nuts(
    program: Program,
    prior: Points,
    sampler: Sampler,
    seed: int,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> Drawn:
    program, found = _surveyed(program, prior, seed, progress, for_nuts=True)
    tight, program = program, loosened(program, found.charts, found.evaluate)
    sampled = _sampled(program, found, sampler, seed, progress, checkpoint)
    if sampled and not is_accurate(program, found.evaluate, np.vstack(list(sampled.points))):
        program, again = tight, _renamed(progress, "a tighter tolerance")
        sampled = _sampled(program, found, sampler, seed, again, checkpoint)
    if sampled is None:
        sturdier = program.replace(method="auto")
        return run_nuts(sturdier, prior, sampler, seed, _renamed(progress), checkpoint)
    return Drawn(
        program,
        sampled.points,
        sampled.statistics,
        found.modes,
        weighed=found.weighed_by(program, sampled.points),
        target_accept=sampled.target_accept,
        failed_solves=sampled.failed_solves,
    )


def _run_approximate(
    program: Program, prior: Points, sampler: Sampler, method: str, seed: int, progress: Progress
) -> Drawn:
    from drugjax.sampling.approximate import draw, variational

    program, found = _surveyed(program, prior, seed, progress, for_nuts=False)
    # No solve vouches for these draws, so whatever uses them must be ready for stiff ones.
    program = program.replace(method="auto")
    chart, settled = found.charts[0], found.modes[0].settled
    if method == "svi":
        progress("Variational inference", 0)
        chart, settled = variational(program, chart, seed)
    points = draw(program, chart, sampler.chains * sampler.draws, seed)
    return Drawn(program, points[None], {}, found.modes, len(found.charts) == 1, settled)


def _record(
    program: Program, calibration: Calibration, drawn: Drawn, method: str, seed: int
) -> Record:
    try:
        frozen_equations(program.layout, calibration)
        no_r0 = ""
    except InputError as error:
        no_r0 = str(error)
    tops = np.array([mode.point for mode in drawn.modes])
    modes = summits(drawn.modes, named_draws(program, calibration, tops))
    # Chains can also part at modes that no climb found.
    parted = method == "nuts" and drawn.weighed
    return Record(
        method,
        int(seed),
        versions(),
        drawn.program.method,
        no_r0,
        target_accept=drawn.target_accept,
        failed_solves=drawn.failed_solves,
        rtol=float(drawn.program.rtol),
        chain_groups=separate_modes(drawn.points) if parted else [],
        modes=modes,
        settled=drawn.settled,
        problems=mode_problems(modes, drawn.weighed),
        notes=mode_notes(modes, drawn.weighed),
    )


def run(
    calibration: Calibration,
    method: str,
    seed: int,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> Posterior:
    require_known("method", [method], METHODS)
    require_count("seed", seed, 0, 2**32 - 1)
    progress("Compiling", 0)
    program = compile_program(calibration)
    check_laws(program, [one.name for one in calibration.split()[0]])
    if not latent_sites(program.layout.sites) and method == "nuts":
        zero = np.zeros(program.size)
        meanwhile(nuts.compile_ahead, program, Chart(zero, np.diag(zero)))
        meanwhile(optimise.compile_ahead, program, program.size)
    prior = np.asarray(prior_points(program, seed))
    prior_draws = named_draws(program, calibration, prior)
    if method == "nuts":
        drawn = run_nuts(program, prior, calibration.sampler, seed, progress, checkpoint)
    else:
        drawn = _run_approximate(program, prior, calibration.sampler, method, seed, progress)
    by_chain = drawn.points.shape[:2]
    posterior = named_draws(program, calibration, drawn.points.reshape(-1, program.size))
    return Posterior.of(
        calibration,
        _record(program, calibration, drawn, method, seed),
        posterior={name: row.reshape(*by_chain, *row.shape[1:]) for name, row in posterior.items()},
        prior={name: row[None] for name, row in prior_draws.items()},
        sample_stats=drawn.statistics,
    )
