"""From a calibration to a posterior: choose starts, run the method, gather the draws."""

import functools
import importlib.metadata
import platform
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from drugjax import __version__
from drugjax.calibration.calibration import Calibration, Sampler
from drugjax.calibration.draws import check_laws, frozen_equations, named_draws, prior_points
from drugjax.calibration.program import Program, compile_program
from drugjax.checks.diagnostics import separate_modes
from drugjax.checks.posterior import Posterior, Record
from drugjax.errors import InputError, NumericalError, require_count, require_known
from drugjax.sampling import nuts
from drugjax.sampling.optimise import Found, climb, curvature
from drugjax.solve.status import Status

METHODS = ("nuts", "map", "svi")
_STARTS_PER_CHAIN, _CLIMBING_STEPS = 4, 120
_TARGETS = (0.95, 0.99)
_LIBRARIES = ("jax", "equinox", "diffrax", "numpyro", "optax", "arviz")

# Called with the name of a stage and the share of it that has just been done.
Progress = Callable[[str, float], None]


class Drawn(NamedTuple):
    program: Program
    points: np.ndarray  # chain, draw, unknown
    statistics: dict[str, np.ndarray]
    details: dict[str, Any]


def silent(stage: str, share: float) -> None:
    """Show no progress."""


@functools.cache
def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"drugjax": __version__, **found, "python": platform.python_version()}


def prior_scales(prior: np.ndarray) -> np.ndarray:
    """Each unknown's typical distance on the unbounded scale. Quartiles cope with heavy tails."""
    low, high = np.nanquantile(prior, [0.25, 0.75], axis=0)
    return (high - low) / 1.349


def find_starts(program: Program, prior: np.ndarray, count: int) -> tuple[Program, list[Found]]:
    """Climb from draws of the prior. The program comes back with the solver that they needed."""
    scales, usable = prior_scales(prior), []
    for starts in np.split(prior[: len(prior) // count * count], len(prior) // count)[:25]:
        found = climb(program, starts, scales, _CLIMBING_STEPS)
        stiff = np.mean([one.status == Status.STEP_LIMIT for one in found])
        if stiff > 0.25 and program.method == "explicit":
            return find_starts(program.replace(method="auto"), prior, count)
        usable += [one for one in found if np.isfinite(one.potential)]
        if len(usable) >= count / 2:
            break
    if not usable:
        if all(one.status == Status.INVALID_INPUT for one in found):
            raise InputError(
                "every draw from the priors puts a parameter or an initial value outside its range"
            )
        raise NumericalError(
            "no draw from the priors gives the data a finite likelihood: the solve fails, or a "
            "likelihood has an impossible argument, such as a negative mean or a scale of 0"
        )
    return program, usable


def _chain_starts(found: list[Found], chains: int) -> list[Found]:
    """Starts near the best summit or a rival to it, as far apart as they come, so R-hat can
    tell.
    """
    found = sorted(found, key=lambda one: one.potential)
    rivals = [one for one in found if one.potential < found[0].potential + 5 + len(one.point)]
    chosen = [rivals[0]]
    while len(chosen) < chains:
        gaps = [min(np.linalg.norm(one.point - other.point) for other in chosen) for one in rivals]
        chosen.append(rivals[int(np.argmax(gaps))])
    return chosen


def run_nuts(
    program: Program, prior: np.ndarray, sampler: Sampler, seed: int, progress: Progress = silent
) -> Drawn:
    program, found = find_starts(program, prior, _STARTS_PER_CHAIN * max(sampler.chains, 4))
    starts = _chain_starts(found, sampler.chains)
    targets = [sampler.target_accept, *(t for t in _TARGETS if t > sampler.target_accept)]
    axes = curvature(program, starts[0].point, prior_scales(prior), least=0.5)[0]
    stage = "Sampling"
    while True:
        advance = functools.partial(progress, stage)
        points, kept, failed = nuts.sample(
            program, starts, axes, sampler, targets[0], seed, advance
        )
        if kept["failed_solves"].any() and program.method == "explicit":
            program, stage = program.replace(method="auto"), "Again, with the stiff solver"
        elif kept["diverging"].any() and len(targets) > 1:
            targets.pop(0)
            stage = f"Again, with target_accept {targets[0]}"
        else:
            break
    details = {
        "target_accept": targets[0],
        "failed_solves": failed,
        "chain_groups": separate_modes(points),
    }
    return Drawn(program, points, kept, details)


def _run_approximate(
    program: Program, prior: np.ndarray, calibration: Calibration, method: str, seed: int
) -> Drawn:
    from drugjax.sampling.approximate import find_modes, laplace, variational

    program, found = find_starts(program.replace(method="auto"), prior, 16)
    scales = prior_scales(prior)
    modes = find_modes(program, found, scales)
    normal = laplace(program, modes[0][0], scales)
    if method == "svi":
        normal = variational(program, normal, seed)
    at_modes = named_draws(program, calibration, np.array([point for point, _ in modes]))
    summits = [
        {
            "log_density": -potential,
            "values": {name: float(row[i]) for name, row in at_modes.items()},
        }
        for i, (_, potential) in enumerate(modes)
    ]
    points = normal.draw(calibration.sampler.chains * calibration.sampler.draws, seed)
    return Drawn(program, points[None], {}, {"modes": summits, "settled": normal.settled})


def run(calibration: Calibration, method: str, seed: int, progress: Progress = silent) -> Posterior:
    require_known("method", [method], METHODS)
    require_count("seed", seed, 0, 2**32 - 1)
    progress("Compiling", 0)
    program = compile_program(calibration)
    check_laws(program, [one.name for one in calibration.split()[0]])
    # XLA releases the GIL, so the sampler compiles on one core while all else does on another.
    background = ThreadPoolExecutor(1)
    if method == "nuts":
        background.submit(nuts.compile_sampler, program)
    background.shutdown(wait=False)
    prior = np.asarray(prior_points(program, seed))
    prior_draws = named_draws(program, calibration, prior)
    if method == "nuts":
        drawn = run_nuts(program, prior, calibration.sampler, seed, progress)
    else:
        drawn = _run_approximate(program, prior, calibration, method, seed)
    chains, draws, _ = drawn.points.shape
    posterior = named_draws(program, calibration, drawn.points.reshape(chains * draws, -1))
    try:
        frozen_equations(program.layout, calibration)
        no_r0 = ""
    except InputError as error:
        no_r0 = str(error)
    return Posterior.of(
        calibration,
        Record(method, int(seed), versions(), drawn.program.method, no_r0, **drawn.details),
        posterior={name: row.reshape(chains, draws) for name, row in posterior.items()},
        prior={name: row[None] for name, row in prior_draws.items()},
        sample_stats=drawn.statistics,
    )
