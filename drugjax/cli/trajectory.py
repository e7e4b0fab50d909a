"""What `simulate` shows and saves for one solve."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import drugjax as dj
from drugjax.cli import common as cli
from drugjax.rounding import in_full

_MOST_CELLS_SHOWN = 60
# Times by the cube of the users' cells that interact. This much takes about a second.
_QUICK_R_T, _LEAST_R_T_WORK = 5e9, 5e4


def table_text(
    columns: Mapping[str, Any], rows: Any, title: str = "time", form: Callable[..., str] = in_full
) -> str:
    """It does without pandas, which takes longer to import than a solve takes to run."""
    cells = [[title, *(row if isinstance(row, str) else f"{row:.10g}" for row in rows)]]
    for name, values in columns.items():
        cells.append([name, *(form(value) if value == value else "-" for value in values)])
    widths = [max(map(len, column)) for column in cells]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in zip(*cells, strict=True)
    )


def cells_at_end(
    columns: Mapping[str, Mapping[str, Any]],
    names: Any,
    time: float,
    form: Callable[..., str] = in_full,
) -> str:
    """A table of the cells at the last time, or where to find them if they are many."""
    cells = [label for label in next(iter(columns.values())) if label not in names]
    if len(cells) > _MOST_CELLS_SHOWN:
        return f"These are totals. For the {len(cells):,} cells, use --out or --json."
    last = {title: [own[cell][-1] for cell in cells] for title, own in columns.items()}
    return table_text(last, cells, f"at time {time:g}", form) if cells else ""


def _gives_r_t(model: "dj.Model", times: Any, wanted: bool | None) -> tuple[bool, str]:
    """Whether to find the effective reproduction number, and a note."""
    from drugjax.analysis.drug_free import why_no_r_t
    from drugjax.analysis.generations import generations
    from drugjax.model.model import equations_of

    equations = equations_of(model)
    if wanted is not None or why_no_r_t(equations):
        return bool(wanted), ""
    try:
        blocks, users = generations(equations).blocks.shape
    except dj.InputError as error:
        return False, f"r_t is left out: {error}"
    if len(times) * max(blocks * users**3, _LEAST_R_T_WORK) > _QUICK_R_T:
        return False, "r_t is left out, as it would be slow for so many cells and times: add --r-t."
    return True, ""


def _solved_with_r_t(model: "dj.Model", times: Any, rtol: float) -> tuple["dj.Trajectory", Any]:
    """r_t compiles on another core meanwhile, by way of a state that stands still."""
    import numpy as np

    from drugjax.analysis.effective import r_t
    from drugjax.model.model import unpack
    from drugjax.solve.simulate import Trajectory, simulate

    equations, _, initial = unpack(model)
    states: Any = np.broadcast_to(equations.state(initial), (len(times), equations.size))
    still = Trajectory(times, states, np.zeros((), int), equations.cells)  # type: ignore[arg-type]
    with ThreadPoolExecutor(1) as pool:
        pool.submit(r_t, model, still)
        trajectory = simulate(model, times, rtol=rtol)
    return trajectory, np.asarray(r_t(model, trajectory))


def show_trajectory(
    model: "dj.Model",
    times: Any,
    rtol: float,
    with_r_t: bool | None,
    out: Path | None,
    plot: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    import numpy as np

    from drugjax.model.model import equations_of

    cli.check_targets(force, out, plot)
    gives_r_t, note = _gives_r_t(model, times, with_r_t)
    if gives_r_t and with_r_t is None:
        trajectory, r_t = _solved_with_r_t(model, times, rtol)
    else:
        trajectory = dj.simulate(model, times, rtol=rtol)
        r_t = np.asarray(dj.r_t(model, trajectory)) if gives_r_t else None
    equations, values = equations_of(model).with_tallies(), np.asarray(trajectory.values)
    totals = {name: values[:, span].sum(1) for name, span in equations.state_spans.items()}
    states = totals | dict(zip(equations.cells, values.T, strict=True))
    data: dict[str, Any] = {"times": times, "states": states}
    further = {}
    if r_t is not None:
        data["r_t"] = further["r_t" if "r_t" not in states else "r_t (effective)"] = r_t
        if missing := int(np.isnan(r_t).sum()):
            note = (
                f"There is no r_t at {missing:,} of the times: users cannot leave, or appear from "
                "nobody, or a flow of users is negative."
            )
    if out is not None:
        import pandas as pd

        cli.save_table(pd.DataFrame(states | further, pd.Index(times, name="time")), out, force)
    cli.save_plot(lambda: dj.plot_trajectories(model, times[-1]), plot, force)
    if model.population:
        data["persons"] = {name: own * model.population for name, own in states.items()}
    parts = []
    if not as_json:
        parts = [table_text(totals | further, times)]
        if model.population:
            persons = {name: data["persons"][name] for name in totals}
            parts += ["In persons:", table_text(persons, times, form="{:,.0f}".format)]
        parts += [cells_at_end({"value": states}, totals, times[-1]), note]
    cli.show(as_json, data | {"notes": [note] if note else []}, *parts)
