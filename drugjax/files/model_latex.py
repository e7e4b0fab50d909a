"""A model as a LaTeX document: its equations, values and events."""

import numpy as np

from drugjax.model.description import describe
from drugjax.model.latex import Latex, aligned, escaped, tabular
from drugjax.model.model import Model, equations_of, parameter_info, start_of, title_of
from drugjax.model.notation import Notation

_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath,longtable}
\usepackage[margin=2cm]{geometry}
\allowdisplaybreaks
\begin{document}
"""
_MOST_LISTED = 8


def _values(value: np.ndarray) -> str:
    if not np.ptp(value):
        return f"{np.ravel(value)[0]:.7g}"
    if np.ndim(value) == 1 and len(value) <= _MOST_LISTED:
        return ", ".join(f"{own:.7g}" for own in value)
    return f"{np.min(value):.7g} to {np.max(value):.7g}, by level"


def _table(notation: Notation, heading: str, rows: list[tuple[str, np.ndarray, str]]) -> str:
    cells = [
        [f"${notation.symbol(n)}$", _values(value), escaped(about)] for n, value, about in rows
    ]
    columns = r"lp{0.3\linewidth}p{0.42\linewidth}"
    last = "meaning" * any(about for *_, about in rows)
    return tabular(columns, [[heading, "value", last], *cells], "longtable") * bool(rows)


def _structure(model: Model) -> list[str]:
    found = describe(model)
    sentences = [
        f"The levels of {n}: {'; '.join(own)}." for n, own in found.get("strata", {}).items()
    ]
    for name, own in found.get("inputs", {}).items():
        times = own["times"]
        sentences.append(
            f"The input {name} has {len(times)} given times, from {times[0]:g} to {times[-1]:g}, "
            f"and {own['interpolate']} interpolation."
        )
    for name, own in found.get("events", {}).items():
        parts = (f"{key} {v if isinstance(v, str) else ', '.join(v)}" for key, v in own.items())
        sentences.append(f"The event {name}: {'; '.join(parts)}.")
    return sentences


def model_latex(model: Model) -> str:
    notation, known = Notation(equations_of(model), Latex()), parameter_info(type(model))
    equations = aligned(notation.lines())
    about = [f"Source: {model.citation}."] * bool(model.citation)
    about += [f"The unit of time is the {model.time_unit.removesuffix('s')}."] * bool(
        model.time_unit
    )
    about += [f"States are shares of {model.population:,.0f} people."] if model.population else []
    parameters = [(name, value, known[name].about) for name, value in model.parameters.items()]
    initial = [(name, value, model.labels.get(name, "")) for name, value in model.initial.items()]
    parts = [
        _PREAMBLE + rf"\section*{{{escaped(title_of(model))}}}" + "\n",
        equations,
        "".join(f"{escaped(own)}\n" for own in (*notation.key(), *_structure(model), *about)),
        _table(notation, "parameter", parameters),
        _table(notation, f"at time {start_of(model):g}", initial),
        "\\end{document}\n",
    ]
    return "\n".join(filter(None, parts))
