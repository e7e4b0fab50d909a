"""`drugjax data`: what a fit reads from its tables, before any fitting."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import drugjax as dj
from drugjax.cli.common import CsvOut, Force, Json, Plot, check_targets, save_plot, save_table, show
from drugjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 40


def _calibration(source: str) -> "dj.Calibration":
    from drugjax.files.fit_file import shipped_fits

    saved = source not in shipped_fits() and (
        source.endswith(".nc") or Path(source[:4000]).is_dir()
    )
    return dj.load_fit(source).calibration if saved else dj.load_calibration(source)


def _held_out(one: "dj.Observe", until: float | None) -> Any:
    import numpy as np

    return np.asarray(one.times) > (np.inf if until is None else until)


def _as_json(one: "dj.Observe", until: float | None) -> dict[str, Any]:
    return {
        "name": one.name,
        "times": one.times,
        "values": one.values,
        "periods": one.period,
        "time_is": one.time_is,
        "covers": one.periods,
        "labels": one.labels,
        "by": dict(one.by),
        "bounds": one.bounds and dict(zip(("low", "high"), one.bounds, strict=True)),
        "columns": dict(one.columns),
        "held_out": _held_out(one, until),
        "left_out": [entry._asdict() for entry in one.left_out],
    }


def _rows(one: "dj.Observe", until: float | None) -> "pd.DataFrame":
    import pandas as pd

    columns = [("label", one.labels), ("time", one.times)]
    if one.periods is not None:
        columns += zip(("from", "to"), one.periods.T, strict=True)
    columns += [*one.by.items(), ("value", one.values)]
    columns += zip(("low", "high"), one.bounds or (), strict=False)
    columns += one.columns.items()
    if (held_out := _held_out(one, until)).any():
        columns.append(("held out", held_out))
    table: dict[str, Any] = {}
    for name, values in columns:
        if values is not None:
            table[f"{name} (given)" if name in table else name] = values
    return pd.DataFrame(table)


def _described(one: "dj.Observe", until: float | None, everything: bool) -> list[str]:
    rows, limit = _rows(one, until), None if everything else _SHOWN
    text = rows.to_string(
        index=False, max_rows=limit, na_rep="-", float_format=lambda value: f"{value:.10g}"
    )
    lines = [one.summary(), text]
    lines += [f"left out: {entry.cell} ({entry.why})" for entry in one.left_out[:limit]]
    if limit and max(len(rows), len(one.left_out)) > limit:
        lines.append("Add --all to list every row.")
    return lines


def data(
    source: Annotated[
        str, Argument(metavar="FIT", help="A fit file, a shipped fit's name or a saved fit.")
    ],
    everything: Annotated[bool, Option("--all", help="List every row of a long series.")] = False,
    out: CsvOut = None,
    plot: Plot = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Show what a fit reads from its tables, and what it leaves out."""
    import pandas as pd

    check_targets(force, out, plot)
    calibration = _calibration(source)
    series, until, snapshot = calibration.observe, calibration.until, calibration.snapshot
    if not series and (out or plot):
        raise InputError("this fit has a snapshot and no series, so there is nothing to save")
    if out:
        tables = [_rows(one, until).round(10) for one in series]
        joined = pd.concat(tables, keys=[one.name for one in series], names=["series"])
        save_table(joined.droplevel(1), out, force)
    if plot:
        from drugjax.reports.data_plots import plot_data

        save_plot(lambda: plot_data(calibration), plot, force)
    state = dict(snapshot.state) if snapshot else None
    show(
        as_json,
        {"series": [_as_json(one, until) for one in series], "snapshot": state},
        *(_described(one, until, everything) for one in series if not as_json),
        ["snapshot:", *(f"  {name}: {v:.10g}" for name, v in state.items())] if state else "",
    )
