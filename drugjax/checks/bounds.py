"""Where priors and ranges end, and the posteriors that press on those ends."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from drugjax._programs import stored_jit
from drugjax.calibration.draws import stored_name
from drugjax.calibration.program import Program
from drugjax.calibration.unknowns import Unknown
from drugjax.checks.posterior import Posterior
from drugjax.checks.trust import listed

_DRAWS = 1000
# A density that is as high at the bound as anywhere has its 5% point within this share of the
# median's distance: 0.07 if exponential, 0.09 if half-normal. Two sd from the bound, it is 0.25.
_PILED = 0.14
_PUSHED = 0.4  # the median's distance from the bound, as a share of the prior's
_MOST_NAMED = 4


@stored_jit
def unbounded(program: Program, unknowns: Any) -> Any:
    return jax.vmap(program.unconstrain)(unknowns)


@stored_jit
def bounded(program: Program, points: Any) -> Any:
    return jax.vmap(lambda point: program.unknowns(program.constrain(point)[0]))(points)


def walls(program: Program, point: Float[np.ndarray, " unknown"]) -> Float[np.ndarray, "2 unknown"]:
    """On the unbounded scale, where each unknown leaves its range though its prior goes on."""
    limits, inside = dict(program.layout.limits), np.asarray(bounded(program, point[None]))
    ends, limited = np.repeat(inside, 2, 0), np.zeros(program.size, bool)
    for block in program.layout.blocks:
        if block.name in limits and not block.walk and not block.parents:
            ends[:, block.place], limited[block.place] = np.c_[list(limits[block.name])], True
    found = np.where(limited, unbounded(program, ends), np.nan)
    # A transform may run downward, and gives NaN beyond its support.
    low, high = np.where(found < point, found, -np.inf), np.where(found > point, found, np.inf)
    return np.array([low.max(0), high.min(0)])


def _ends(support: Any) -> tuple[Any, Any]:
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


@stored_jit
def _computed_ends(program: Program, unknowns: Any) -> Any:
    def one(draw: Any) -> Any:
        values = program.given(draw)
        return {block.name: _ends(block.prior(values).support) for block in program.layout.blocks}

    return jax.vmap(one)(unknowns)


def _fixed_ends(block: Unknown) -> tuple[Any, Any] | None:
    """The ends of a prior whose family alone decides them. That spares a compilation."""
    family = getattr(dist, getattr(block.formula.law, "family", ""), None)
    support = vars(family).get("support") if isinstance(family, type) else None
    return None if support is None or dist.constraints.is_dependent(support) else _ends(support)


def _prior_ends(posterior: Posterior, blocks: list[Unknown]) -> dict[str, Any]:
    """A bound that differs between draws is an estimate itself, and counts as none."""
    found: dict[str, Any] = {block.name: _fixed_ends(block) for block in blocks}
    if open_names := [name for name, ends in found.items() if ends is None]:
        every = jax.device_get(_computed_ends(posterior._program, posterior._unknowns(10)))
        for name in open_names:
            pairs = zip(every[name], (-np.inf, np.inf), strict=True)
            found[name] = [np.where((own == own[0]).all(0), own[0], none) for own, none in pairs]
    return found


def presses(draws: np.ndarray, prior: np.ndarray, bound: Any, log: Any) -> np.ndarray:
    """For each column, whether the data have piled the draws against the bound."""
    with np.errstate(all="ignore"):
        after, before = (
            np.abs(np.where(log, np.log(own / bound), own - bound)) for own in (draws, prior)
        )
        near, middle = np.quantile(after, [0.05, 0.5], axis=0)
        return np.asarray((near < _PILED * middle) & (middle < _PUSHED * np.median(before, 0)))


def _sentence(cells: list[str], side: str, bound: float, of_prior: bool) -> str:
    one, rest = len(cells) == 1, len(cells) - _MOST_NAMED
    names = listed([*cells[:_MOST_NAMED], *[f"{rest:,} more"] * (rest > 0)])
    its, it = ("its", "it") if one else ("their", "them")
    where = f"{its} prior's {side} bound" if of_prior else f"the {side} end of {its} range"
    if bound == 0 and side == "lower":
        meaning = f"the data do not tell {it} from 0, and give only an upper limit"
    else:
        meaning = f"the data would let {it} go further, so the estimate rests on that bound"
    return f"{names} {'presses' if one else 'press'} on {where}, {bound:g}: {meaning}."


def pressed_bounds(posterior: Posterior) -> list[str]:
    layout, table = posterior._program.layout, posterior._summary
    blocks = [b for b in layout.blocks if b.name in layout.with_priors and not b.walk]
    if not (posterior._valid().any() and posterior._valid("prior").any()):
        return []
    draws, prior = (posterior._unknowns(_DRAWS, group) for group in ("posterior", "prior"))
    ends, limits = _prior_ends(posterior, blocks), dict(layout.limits)
    pressed: dict[tuple[str, float, bool], list[str]] = {}
    for block in blocks:
        log = table["logarithmic"].reindex(map(stored_name, block.cells), fill_value=False)
        sides = zip(("lower", "upper"), (np.maximum, np.minimum), ends[block.name], strict=True)
        for number, (side, inner, end) in enumerate(sides):
            own = np.broadcast_to(end, block.shape).ravel()
            bound = inner(own, limits[block.name][number]) if block.name in limits else own
            found = presses(draws[:, block.place], prior[:, block.place], bound, log.to_numpy())
            for i in np.flatnonzero(found):
                key = (side, float(bound[i]), bool(bound[i] == own[i]))
                pressed.setdefault(key, []).append(block.cells[i])
    return [_sentence(cells, *key) for key, cells in pressed.items()]
