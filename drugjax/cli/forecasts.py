"""Commands that run a fit forward, and test how well it forecasts."""

from typing import Annotated, Any

from typer import Option, echo

import drugjax as dj
from drugjax.cli import common as cli
from drugjax.cli.common import CsvOut, Force, Json, Plot, Result, Seed, Times, Until
from drugjax.cli.fits import Chains, Draws, FitSource, Method, Warmup
from drugjax.rounding import amount, estimate

_MOST_ROWS = 20


def _readable(table: Any) -> Any:
    """Without the count of unusable draws if there are none, nor the cells if there are many."""
    if "unusable" in table and not table["unusable"].any():
        table = table.drop(columns="unusable")
    if len(table) > _MOST_ROWS and "kind" in table:
        table = table[(table["kind"] != "state") | ~table["name"].str.endswith("]")]
    return table.reset_index(drop=True)


def _answer(tables: dict[str, Any], time: float) -> list[str]:
    """Each series at the last time, by its lowest and highest level; or else the compartments."""
    table = tables.get("difference", tables["forecast"]).dropna(subset="median")
    rows = table[table["time"] == time]
    series, verb = rows[rows["kind"] != "state"], "changes by" if "difference" in tables else "is"
    chosen = rows[~rows["name"].str.endswith("]")] if series.empty else series
    sentences = []
    for _, own in chosen.groupby(chosen["name"].str.split("[").str[0], sort=False):
        ends = own.loc[list(dict.fromkeys([own["median"].idxmin(), own["median"].idxmax()]))]
        parts = [
            f"{row.name} {verb} {estimate(row.median, row.lower, row.upper, '95% band')}"
            for row in ends.itertuples()
        ]
        between = "; the other levels lie between" * (len(own) > 2)
        sentences.append(f"At {time:g}, {' and '.join(parts)}{between}.")
    return sentences


def forecast(
    result: Result,
    times: Times = None,
    until: Until = None,
    change: Annotated[
        list[str] | None,
        Option(metavar="NAME=EXPRESSION", help='A scenario, such as "omega=2*omega". Repeatable.'),
    ] = None,
    at: Annotated[float | None, Option(help="The time from which the changes hold.")] = None,
    draws: Annotated[int, Option(help="How many of the posterior's draws to run.")] = 1000,
    chance: Annotated[
        bool, Option("--chance", help="Run whole people at random, for a small population.")
    ] = False,
    r_t: Annotated[bool, Option(help="Add the effective reproduction number.")] = True,
    out: CsvOut = None,
    plot: Plot = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Forecasts and scenarios with 95% bands. Held-out rows are scored."""
    import numpy as np
    import pandas as pd

    from drugjax.analysis.drug_free import why_no_r_t
    from drugjax.checks.forecast import forecast as run_forecast
    from drugjax.checks.held_out import backtest_findings

    loaded, changes = cli.open_fit(result), cli.pairs("--change", "NAME=EXPRESSION", change)
    cli.check_targets(force, out, plot)
    start, held_out = loaded.calibration.start, loaded.calibration.split()[1]
    if held_out and times is None and until is None:
        until = max(float(np.max(one.times)) for one in held_out)
    wanted = cli.chosen_times(times, until, start)
    if until is not None and 2 <= until - start <= 100:
        wanted = np.append(np.arange(start, until), until)
    scenarios: list[dict[str, Any]] = [{}]
    scenarios += [{"changes": changes, "at": at}] * bool(changes or at is not None)
    runs = [run_forecast(loaded, wanted, draws=draws, chance=chance, **one) for one in scenarios]
    frames = [one.to_pandas().assign(scenario=one.scenario) for one in runs]
    tables = {"forecast": pd.concat(frames, ignore_index=True)}
    if changes:
        label = f"{runs[1].scenario}, less no change"
        tables["difference"] = runs[1].difference(runs[0]).assign(scenario=label)
    cli.save_table(pd.concat(tables.values(), ignore_index=True), out, force)
    cli.save_plot(lambda: dj.plot_forecast(*runs), plot, force)
    if r_t and not chance and not why_no_r_t(loaded._program.layout.model):
        frames = [
            loaded.r_t(wanted, draws=draws, **one).assign(scenario=run.scenario)
            for one, run in zip(scenarios, runs, strict=True)
        ]
        tables["r_t"] = pd.concat(frames, ignore_index=True)
    headings = {
        "difference": "The change's effect, draw by draw:",
        "r_t": "The effective reproduction number"
        + ", in the level where it is largest" * bool(loaded._program.layout.model.independent)
        + ":",
    }
    parts: list[Any] = [_answer(tables, wanted[-1])]
    for key, table in tables.items():
        shown = table if times else table[table["time"] == wanted[-1]]
        parts += [headings.get(key, ""), _readable(shown)]
    if held_out:
        tables["backtest"] = scored = loaded.backtest()
        parts += [_readable(scored) if len(scored) <= _MOST_ROWS else "", backtest_findings(scored)]
    problems = [
        f"with {one.scenario}, {problem}" if changes else problem
        for one in runs
        for problem in one.problems
    ]
    notes = list(dict.fromkeys(note for one in runs for note in one.notes))
    data = {key: table.to_dict("records") for key, table in tables.items()}
    cli.show(json, {**data, "problems": problems, "notes": notes}, *parts, notes)
    for problem in problems:
        echo(f"warning: do not trust this forecast: {problem}", err=True)
    cli.finish(loaded.converged and not problems)


def backtest(
    source: FitSource,
    origins: Annotated[
        str, Option(metavar="2015,2018", help="Fit to the rows up to each of these times.")
    ],
    horizon: Annotated[int, Option(help="How many later times of each series to score.")] = 1,
    method: Method = "nuts",
    seed: Seed = 0,
    chains: Chains = None,
    draws: Draws = None,
    warmup: Warmup = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Fit the origins on this Dask cluster.")
    ] = None,
    out: CsvOut = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Fit again at each origin, and score the forecasts beside naive ones."""
    import warnings

    times = cli.values("origins", origins)
    cli.check_targets(force, out)
    calibration = dj.load_calibration(source)
    settings: dict[str, Any] = {"chains": chains, "draws": draws, "warmup": warmup}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "do not trust this backtest")  # the findings say it
        found = dj.backtest(
            calibration,
            times,
            horizon=horizon,
            method=method,
            seed=seed,
            scheduler=scheduler,
            **settings,
        )
    cli.save_table(found.forecasts, out, force)
    by_series = found.scores_by("name", "horizon")
    data = {
        "scores": found.scores.to_dict("records"),
        "by_origin": found.scores_by("origin", "horizon").to_dict("records"),
        "by_series": by_series.to_dict("records"),
        "converged": not found.problems,
        "problems": found.problems,
        "findings": found.findings(),
    }
    shown = by_series if by_series["name"].nunique() > 1 else found.scores
    cli.show(json, data, found.findings(), shown.round(3).assign(crps=shown["crps"].map(amount)))
    cli.finish(not found.problems)
