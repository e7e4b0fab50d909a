"""When the branching process is a poor guide to whether use dies out."""

import math
from typing import Any

import numpy as np

from drugjax._programs import stored_jit
from drugjax.analysis.drug_free import flow_names, living, ways_back
from drugjax.analysis.effective import effective_number
from drugjax.analysis.reproduction import Question, answer
from drugjax.analysis.search import use_can_persist
from drugjax.chance.extinction import dying_out
from drugjax.errors import InputError

_FAR = 0.1  # the share by which r_t at the start may differ from R0
_SAFE = 0.01  # use has taken hold once it has this chance left of dying out
_CROWDED = 0.2  # of the room for users, which is 1 - 1/R0 of the people in the plainest model
_r_t = stored_jit(effective_number, static_argnums=0)


def _below_threshold(question: Question) -> str:
    try:
        persists = use_can_persist(*question.inputs)
    except InputError:
        return (
            "R0 is not above 1, so a few users die out. The model is too large to search for a "
            "backward bifurcation, under which many might not."
        )
    if persists:
        return (
            "This is a poor guide: R0 is not above 1, yet there is a stable state with users (a "
            "backward bifurcation). A few users die out, but enough of them persist."
        )
    return "R0 is not above 1, so use dies out for certain, though it may take long."


def doubts(question: Question, population: float) -> list[str]:
    equations, parameters, initial = question.inputs
    growth, free = answer(question)
    found: Any = dying_out(equations, parameters, initial, free.state, growth.status, population)
    r0, least, notes = float(growth.value), float(np.min(found.per_user)), []
    if r0 <= 1:
        notes.append(_below_threshold(question))
    elif 0 < least < 1:
        needed = math.log(_SAFE) / math.log(least)
        people = population * float(np.asarray(free.state)[living(equations)].sum())
        if needed > _CROWDED * people * (1 - 1 / r0) > 0:
            notes.append(
                f"This is a poor guide: use is safe from chance only at about {needed:,.0f} users, "
                f"and {people:,.0f} people with R0 = {r0:.4g} leave little room for so many. Use "
                "will die out more often than this."
            )
    state = equations.state(initial)
    if np.any(state[list(equations.user_positions)] > 0):
        now = float(_r_t(equations, parameters, state, 0.0))
        if abs(now - r0) > _FAR * r0:
            notes.append(
                f"The figure from the start is a poor guide: the initial state is far from the "
                f"drug-free one, with a reproduction number of {now:.3g} in place of {r0:.3g}."
            )
    for name, flows in ways_back(equations, free.state, parameters).items():
        notes.append(
            f"This is a poor guide: {name} is not listed among the users, but brings use back "
            f"through {flow_names(flows)}. List it as users."
        )
    if any("poor guide" in note for note in notes):
        notes.append(
            "Random runs do not assume that users are few: see p_no_users of simulate --runs."
        )
    return notes
