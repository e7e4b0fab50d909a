"""The parts of a report on chance: whether use dies out early, and random runs."""

import numpy as np
import pandas as pd

from drugjax.chance.extinction import Extinction
from drugjax.chance.summary import Runs
from drugjax.errors import InputError
from drugjax.model.model import Model, start_of
from drugjax.reports.blocks import LOWER, UPPER, Picture, Section, Table, decimals, named
from drugjax.reports.meanings import in_shares, people_in
from drugjax.reports.run_plots import plot_runs
from drugjax.rounding import amount

RUNS, JUMPS = 200, 200_000
_MOST_PEOPLE, _MOST_CELLS, _MOST_ROWS = 20_000, 64, 12


def require_people(model: Model) -> None:
    if others := [name for name in model.compartments if name not in people_in(model)]:
        raise InputError(f"chance moves whole people, and {others[0]} does not hold people")
    if in_shares(model):
        raise InputError(
            "chance moves whole people, and the states are shares of no stated population"
        )


def times_for_runs(model: Model, until: float) -> np.ndarray:
    """Refuses a model whose runs a page should not wait for."""
    require_people(model)
    cells = np.concatenate([np.ravel(value) for value in model.initial.values()])
    if (people := cells.sum() * (model.population or 1)) > _MOST_PEOPLE or len(cells) > _MOST_CELLS:
        raise InputError(
            f"a page makes them for up to {_MOST_PEOPLE:,} people in {_MOST_CELLS} cells, not "
            f"{amount(people)} in {len(cells):,}; use simulate --runs"
        )
    return np.linspace(start_of(model), until, 101)


def dying_out(section: Section, found: Extinction) -> None:
    if float(found.r0) <= 1:
        # The other notes are on figures that are all 1.
        section.blocks.append(found.notes[0].removeprefix("This is a poor guide: "))
        return
    rows = {
        "the initial state": found.from_start,
        **{f"one user in {n}": p for n, p in found.per_user.items()},
    }
    frame = named(pd.Series(rows, dtype=float).to_frame("probability"), "from")
    caption = "The probability that use dies out by chance, while users are few."
    section.blocks += [
        Table(caption, frame, _MOST_ROWS, formats={"probability": decimals(3)}),
        " ".join(found.notes),
    ]


def posterior_dying_out(section: Section, found: pd.DataFrame) -> None:
    # A fit's initial state is of another time than its R0 may be, and seldom has few users.
    table = found.iloc[:-1].rename(columns={"lower": LOWER, "upper": UPPER})
    notes = [note for note in found.attrs["notes"] if "from the start" not in note]
    if len(notes) > 1 and notes[0].endswith(":") and notes[1].startswith("Random runs"):
        del notes[:2]
    formats = dict.fromkeys(table, decimals(2))
    caption = "The probability that the use which one user starts dies out by chance."
    section.blocks += [
        Table(caption, named(table, "one user in"), _MOST_ROWS, formats=formats),
        " ".join(notes),
    ]


def random_runs(section: Section, runs: Runs) -> None:
    caption = "Random runs, in which each flow moves one person at a time."
    section.blocks += [Picture(caption, plot_runs(runs)), " ".join([*runs.cautions, *runs.notes])]
    if runs.p_no_users is not None and (ended := round(runs.p_no_users[-1] * runs.count)):
        section.headlines.append(
            f"With chance, {ended} of {runs.count} random runs have no users at time "
            f"{runs.times[-1]:g}."
        )
