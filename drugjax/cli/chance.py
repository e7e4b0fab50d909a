"""The command `extinction`, and what `simulate --runs` shows."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import drugjax as dj
from drugjax.cli import common as cli
from drugjax.cli.common import Json, New, Preset, Settings, Subject, Users
from drugjax.cli.trajectory import cells_at_end, table_text
from drugjax.rounding import amount, estimate, in_full

Population = Annotated[
    float | None,
    Option(metavar="N", help="The people in one unit of the state; by default the model's, or 1."),
]
_ENOUGH_TO_PLOT, _MOST_SHOWN = 50, 60


def _draw(runs: Any, options: dict[str, Any]) -> Any:
    import numpy as np

    from drugjax.api.chance import simulate_runs
    from drugjax.reports.run_plots import plot_runs

    if len(runs.times) < _ENOUGH_TO_PLOT:
        times = np.linspace(runs.start, runs.times[-1], 101)
        options = options | {"method": runs.method}
        runs = simulate_runs(runs.model, times, len(runs.values), **options)
    return plot_runs(runs)


def show_runs(
    model: "dj.Model",
    times: Any,
    count: int,
    options: dict[str, Any],
    out: Path | None,
    plot: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    from drugjax.api.chance import simulate_runs
    from drugjax.model.model import equations_of

    cli.check_targets(force, plot=plot)
    progress = sys.stderr.isatty() and not as_json
    runs = simulate_runs(model, times, count, out=out, force=force, progress=progress, **options)
    cli.save_plot(lambda: _draw(runs, options), plot, force)
    series = {"mean": runs.mean, "sd": runs.sd, "lower": runs.lower, "upper": runs.upper}
    people = {
        key: {name: values * runs.population for name, values in own.items()}
        for key, own in series.items()
    }
    data = {"times": times, "states": runs.mean, **{key: series[key] for key in [*series][1:]}}
    data |= {"p_no_users": runs.p_no_users, "runs": count, "seed": runs.seed}
    data |= {"method": runs.method, "notes": runs.notes + runs.cautions}
    if runs.population != 1:
        data |= {"population": runs.population, "persons": people["mean"]}
    if as_json:
        cli.show(True, data)
        return
    names = equations_of(model).with_tallies().compartments
    means = {name: people["mean"][name] for name in names}
    if runs.p_no_users is not None:
        means["no users"] = runs.p_no_users
    last = {key: [own[name][-1] for name in names] for key, own in people.items()}
    cli.show(
        False,
        data,
        f"The mean of {count:,} runs ({runs.method}, seed {runs.seed}), in people:",
        table_text(means, times, form=amount),
        table_text(last, names, f"at time {times[-1]:g}", amount),
        cells_at_end(people, names, times[-1], amount),
        ["95% of the runs lie from lower to upper.", *runs.notes],
    )


def extinction(
    subject: Subject,
    at: Annotated[
        float | None, Option(metavar="T", help="Hold the rates as they are at this time.")
    ] = None,
    invading: Annotated[
        str | None, Option(metavar="M,C", help="For these, at the stable state without them.")
    ] = None,
    population: Population = None,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    json: Json = False,
) -> None:
    """The probability that use dies out early, by chance. That of a saved fit has an interval."""
    from drugjax.api import chance

    loaded = cli.load_subject(subject, set, preset, users, new)
    data: dict[str, Any]
    if isinstance(loaded, dj.Model):
        invaders = None if invading is None else cli.names(invading)
        found = chance.extinction(loaded, at=at, invading=invaders, population=population)
        start, notes = float(found.from_start), list(found.notes)
        data = {"per_user": found.per_user, "from_start": start, "r0": found.r0}
        columns = {"dies out": [*found.per_user.values()]}
        headline = f"{start:.6g} (R0 = {found.r0:.6g})"
    elif at is not None or invading is not None:
        raise dj.InputError("--at and --invading are for a model; a fit holds its rates at r0_at")
    else:
        table = chance.posterior_extinction(loaded, population=population)
        each, last, notes = table.iloc[:-1], table.iloc[-1], table.attrs["notes"]
        data = {"per_user": each["median"].to_dict(), "from_start": last["median"]}
        data["posterior"] = {"per_user": each.to_dict("index"), "from_start": last.to_dict()}
        columns = each.to_dict("list")
        headline = estimate(last["median"], last["lower"], last["upper"], "95% interval")
        headline += f", or {amount(last['mean'], 2)} over all draws"
    cells, form = [*data["per_user"]], in_full if isinstance(loaded, dj.Model) else amount
    shown = {title: values[:_MOST_SHOWN] for title, values in columns.items()}
    more = f"For the other {len(cells) - _MOST_SHOWN:,} cells, use --json."
    cli.show(
        json,
        data | {"notes": notes},
        f"From the start, use dies out early with probability {headline}.",
        table_text(shown, cells[:_MOST_SHOWN], "from one user in", form),
        [more] * (len(cells) > _MOST_SHOWN) + notes,
    )
    cli.finish(isinstance(loaded, dj.Model) or not loaded.problems)
