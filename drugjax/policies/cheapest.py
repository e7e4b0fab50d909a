"""The cheapest fixed change of some parameters that brings R0 below a target."""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from drugjax.analysis.batch_r0 import batch_r0
from drugjax.analysis.counters import without_counters
from drugjax.analysis.drug_free import require_r0, why_no_r0, why_time_matters
from drugjax.analysis.reproduction import why_none
from drugjax.analysis.search import use_can_persist
from drugjax.errors import DrugjaxWarning, InputError, NumericalError
from drugjax.model.model import Model, checked, limits_of
from drugjax.model.parser import finite_number
from drugjax.model.values import Values
from drugjax.policies.by_level import r0_by_level
from drugjax.solve.batch import Batch
from drugjax.solve.simulate import warn_about_timing
from drugjax.solve.varying import group_of, name_in, one_by_one, targets_of
from drugjax.sweeps.designs import checked_ranges

MAX_LEVERS = 100
_MOST_STARTS = 8
_MARGIN = 2.5  # standard errors by which tuning overshoots, so that other draws pass too
_BELOW = 1e-6
_NO_R0 = 1e6  # a draw without an R0 counts as one that fails


@dataclass(frozen=True)
class Lever:
    """A parameter that may move between `low` and `high`, at `cost` times |change| ^ `power`."""

    low: float
    high: float
    cost: float = 1.0
    power: float = 1.0

    def __post_init__(self) -> None:
        checked("a lever's cost", self.cost, (1e-300, math.inf))
        checked("a lever's power", self.power, (1, 10))


@dataclass(frozen=True)
class Intervention:
    """If the target is not `feasible`, `values` are those that come nearest to it.

    Over a posterior, values and `r0` are medians, and `probability` is from draws not tuned on.
    """

    feasible: bool
    current: Values
    values: Values
    cost: float
    r0: float
    target: float
    probability: float | None
    wanted_probability: float | None
    use_persists: bool

    def findings(self) -> list[str]:
        moves = [
            f"{n} from {self.current[n]:.4g} to {v:.4g}"
            for n, v in self.values.items()
            if not math.isclose(v, self.current[n], rel_tol=1e-9)
        ]
        change = ", ".join(moves) or "no change"
        goal = f"R0 below {self.target:g}" + (
            f" with probability {self.wanted_probability:g}" if self.wanted_probability else ""
        )
        if self.feasible:
            found = [f"The cheapest way to have {goal} is {change}, at a cost of {self.cost:.4g}."]
        else:
            found = [f"No change within the bounds gives {goal}. The nearest is {change}."]
        if self.probability is None:
            found.append(f"R0 is then {self.r0:.4g}.")
        else:
            found.append(
                f"On draws not used in the search, R0 then has median {self.r0:.3g}, and is below "
                f"{self.target:g} with probability {self.probability:.3f}."
            )
        if self.use_persists:
            found.append(
                "Warning: a stable endemic state remains although R0 < 1 (a backward "
                "bifurcation), so this "
                "target is too weak to end established use. The bifurcation diagram gives a lower "
                "one."
            )
        return found

    def __repr__(self) -> str:
        return "\n".join(self.findings())


class _Moves:
    """Lever positions in [0, 1], applied to draws. An uncertain lever is scaled with its median."""

    def __init__(self, model: Model, draws: Batch, levers: Mapping[str, Lever]) -> None:
        self.varied = targets_of(draws.equations, list(levers))
        groups = list(map(group_of, self.varied))
        self.rows = [place for group in groups for place in group.places]
        self.owners = np.repeat(np.arange(len(groups)), [len(group.places) for group in groups])
        self.current = np.array(
            [1.0 if g.scaled else np.median(draws.values[g.places[0]]) for g in groups]
        )
        self.low, self.high, self.weight, self.power = np.array(
            [dataclasses.astuple(v) for v in levers.values()], float
        ).T
        limits = limits_of(model)
        self.limits = np.array([limits[name_in(n)] for n in levers])[self.owners].T[:, :, None]
        self.separate = bool(without_counters(draws.equations).independent)
        self.span = self.high - self.low
        self.origin = (self.current - self.low) / self.span

    def values(self, place: np.ndarray) -> np.ndarray:
        return np.where(place == self.origin, self.current, self.low + self.span * place)

    def cost(self, distance: np.ndarray) -> float:
        return float(np.sum(self.weight * np.abs(distance * self.span) ** self.power))

    def apply(self, draws: Batch, place: np.ndarray) -> tuple[Batch, np.ndarray]:
        """The changed draws, and how fast each changed cell moves with its lever's position."""
        values = np.array(draws.values)
        own, current = values[self.rows], self.current[self.owners, None]
        ratio = np.where(current > 0, own / np.where(current > 0, current, 1), 1.0)
        moved = own + ratio * (self.values(place)[self.owners, None] - current)
        values[self.rows] = np.clip(moved, *self.limits)
        inside = np.isclose(moved, values[self.rows], rtol=1e-9, atol=1e-300)
        return dataclasses.replace(draws, values=values), ratio * self.span[
            self.owners, None
        ] * inside

    def r0(self, draws: Batch, place: np.ndarray) -> np.ndarray:
        return np.nan_to_num(batch_r0(self.apply(draws, place)[0])[0], nan=_NO_R0)

    def by_level(self, one: Batch, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        changed = Batch(one.equations, one.base, self.varied, self.values(place)[:, None])
        values, slopes = r0_by_level(changed)
        return np.nan_to_num(values, nan=_NO_R0), np.nan_to_num(slopes) * self.span[None]

    def upper_r0(self, draws: Batch, rank: int, place: np.ndarray) -> tuple[float, np.ndarray]:
        """The R0 of this rank, with a gradient averaged over its neighbours to keep it smooth."""
        changed, speeds = self.apply(draws, place)
        rows = batch_r0(changed, "gradient")
        order = np.argsort(values := np.nan_to_num(rows[0], nan=_NO_R0))
        near = order[max(0, rank - len(order) // 100) : rank + len(order) // 100 + 1]
        slopes = np.nan_to_num(rows[1:-1][self.rows] * speeds)[:, near].mean(1)
        return values[order[rank]], np.bincount(self.owners, slopes)


def _lowest(moves: _Moves, r0: Any, draws: Batch) -> np.ndarray:
    size = len(moves.current)
    corners = (
        itertools.product((0.0, 1.0), repeat=size) if size <= 6 else [(0.0,) * size, (1.0,) * size]
    )
    middle = np.full(size, 0.5)
    downhill = (moves.by_level(draws, middle)[1].sum(0) if moves.separate else r0(middle)[1]) < 0
    starts = [
        np.clip(moves.origin, 0, 1),
        min(map(np.array, [*corners, 1.0 * downhill]), key=lambda corner: r0(corner)[0]),
    ]
    return min(
        (minimize(r0, start, jac=True, bounds=[(0, 1)] * size).x for start in starts),
        key=lambda x: r0(x)[0],
    )


def _cheapest(moves: _Moves, r0: Any, levels: Any, limit: float, safe: np.ndarray) -> np.ndarray:
    """SLSQP from several starts. A move is a rise less a fall, which makes its cost smooth.

    `levels`, if given, is like `r0` for each separate level.
    """
    size, home = len(safe), np.clip(moves.origin, 0, 1)
    forced, unit = np.abs(home - moves.origin), moves.cost(safe - moves.origin) or 1.0

    def place(x: np.ndarray) -> np.ndarray:
        return np.clip(home + x[:size] - x[size:], 0, 1)

    def boundary(failing: np.ndarray, passing: np.ndarray) -> np.ndarray:
        for _ in range(40):
            middle = (failing + passing) / 2
            failing, passing = (failing, middle) if r0(middle)[0] <= limit else (middle, passing)
        return passing

    def just_enough(found: np.ndarray) -> np.ndarray:
        """The nearest point that passes, on the line from home through `found` and on to safety."""
        if r0(found)[0] <= limit:
            return boundary(home, found)
        same_levers = np.where(found == home, home, safe)
        return boundary(found, same_levers if r0(same_levers)[0] <= limit else safe)

    def trimmed(found: np.ndarray) -> np.ndarray:
        """Where R0 is the largest of separate levels', the others may have moved too far."""
        for own in np.eye(size, dtype=bool):
            back = np.where(own, home, found)
            found = back if r0(back)[0] <= limit else boundary(back, found)
        return found

    constraint = {
        "type": "ineq",
        "fun": lambda x: 1 - (levels or r0)(place(x))[0] / limit,
        "jac": lambda x: np.kron([-1, 1], (levels or r0)(place(x))[1]) / limit,
    }
    found = [just_enough(safe)]
    alone = np.argsort(-np.abs(r0(home)[1]), kind="stable")[: 0 if moves.separate else _MOST_STARTS]
    for start in (found[0], *(np.where(np.arange(size) == i, safe, home) for i in sorted(alone))):
        x = minimize(
            lambda x: moves.cost(forced + x[:size] + x[size:]) / unit,
            np.maximum(np.append(start - home, home - start), 0),
            method="SLSQP",
            bounds=[(0, room) for room in (*(1 - home), *home)],
            constraints=[constraint],
            options={"ftol": 1e-10, "maxiter": 60 + 2 * size},
        ).x
        found.append(just_enough(place(np.where(x > 1e-6, x, 0))))
    if moves.separate and levels is None:
        found = list(map(trimmed, found))
    return min(found, key=lambda one: moves.cost(one - moves.origin))


def _member(draws: Batch, member: int) -> tuple[Any, ...]:
    return draws.equations, *draws.equations.split(draws.take([member]).inputs()[:, 0])


def _use_persists(draws: Batch, member: int) -> bool:
    try:
        return use_can_persist(*_member(draws, member))
    except InputError as error:
        warnings.warn(
            f"whether use can persist below R0 = 1 was not checked: {error}",
            DrugjaxWarning,
            stacklevel=4,
        )
        return False


def _held(draws: Batch, at: float) -> Batch:
    place = len(draws.equations.parameter_cells)
    inputs = np.insert(draws.inputs(), place, finite_number("at", at), 0)
    return Batch.whole(draws.equations.held(), inputs)


def find_cheapest(
    model: Model,
    draws: Batch,
    levers: Mapping[str, Lever],
    target: float,
    probability: float | None,
    at: float | None = None,
) -> Intervention:
    """`draws` varies every input. With a `probability`, half of them are kept back as a test."""
    cells = one_by_one(draws.equations, list(levers))
    checked_ranges(model, {name: (lever.low, lever.high) for name, lever in levers.items()})
    if len(cells) > MAX_LEVERS:
        raise InputError(
            f"there may be {MAX_LEVERS} levers at most, and each cell is one: not {len(cells):,}. "
            "A factor, as in beta*, moves all the cells together"
        )
    levers = {cell: levers[label] for cell, label in cells.items()}
    if at is not None:
        warn_about_timing(model, finite_number("at", at), at)
        draws = _held(draws, at)
    elif draws.equations.uses_time and not why_no_r0(draws.equations.held()):
        raise InputError(
            f"there is no R0, because {why_time_matters(draws.equations)}. To hold the rates as "
            "at a time T, give --at T (at=T)"
        )
    require_r0(draws.equations)
    limit = float(checked("target", target, (1e-6, _NO_R0 / 10))) * (1 - _BELOW)
    tuning, testing, rank = draws, draws, 0
    if probability is not None:
        checked("probability", probability, (0.01, 0.999))
        half = len(draws) // 2
        tuning, testing = draws.take(slice(half)), draws.take(slice(half, None))
        rank = math.ceil(
            half * (probability + _MARGIN * math.sqrt(2 * probability * (1 - probability) / half))
        )
        if rank >= half:
            raise InputError(
                f"{len(draws):,} draws are too few to reach a probability of {probability:g}; fit "
                "with more"
            )
    moves = _Moves(model, draws, levers)

    apart = moves.separate and len(draws) == 1
    levels = functools.partial(moves.by_level, draws) if apart else None

    def r0(place: np.ndarray) -> tuple[float, np.ndarray]:
        if levels is None:
            return moves.upper_r0(tuning, rank, place)
        values, slopes = levels(place)
        return values.max(), slopes[values.argmax()]

    place = np.clip(moves.origin, 0, 1)
    if r0(place)[0] > limit:
        place = _lowest(moves, r0, draws)
        if r0(place)[0] <= limit:
            place = _cheapest(moves, r0, levels, limit, place)
    after = moves.r0(testing, place)
    if np.median(after) >= _NO_R0:
        reason = why_none(*_member(moves.apply(testing, place)[0], int(after.argmax())))
        raise NumericalError(
            f"everywhere that was tried within the bounds, {reason or 'there is no R0'}"
        )
    share = float(np.mean(after < target))
    below = np.where(after < 1, after, -1)
    return Intervention(
        feasible=share >= (probability or 1),
        current=Values.of(levers, moves.current),
        values=Values.of(levers, moves.values(place)),
        cost=moves.cost(place - moves.origin),
        r0=float(np.median(after)),
        target=target,
        probability=None if probability is None else share,
        wanted_probability=probability,
        use_persists=below.max() >= 0
        and _use_persists(moves.apply(testing, place)[0], int(below.argmax())),
    )
