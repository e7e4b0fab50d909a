"""Commands that make, check and use a fit."""

import itertools
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import drugjax as dj
from drugjax.cli import common as cli
from drugjax.cli.common import CsvOut, Force, Json, Plot, Result, Seed, Times, Until

_SHOWN = ["median", "lower", "upper", "prior_median", "contraction", "ess_bulk", "r_hat"]


def _fresh_folder(name: str) -> Path:
    stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:80] or "fit"
    folders = (Path("results") / (stem if n == 1 else f"{stem}-{n}") for n in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


def fit(
    source: Annotated[
        str,
        Argument(
            metavar="FIT",
            help=(
                "A fit file, or indonesia, burkina-faso, indonesia-surveys, us-heroin or "
                "us-heroin-constant."
            ),
        ),
    ],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="By default a new folder under results/.")
    ] = None,
    seed: Seed = 0,
    method: Annotated[str, Option(help="nuts; or map or svi, which are approximate.")] = "nuts",
    chains: Annotated[int | None, Option(help="By default the fit file's, or 4.")] = None,
    draws: Annotated[
        int | None, Option(help="For each chain. By default the fit file's, or 1000.")
    ] = None,
    warmup: Annotated[
        int | None, Option(help="For each chain. By default the fit file's, or 1000.")
    ] = None,
    target_accept: Annotated[
        float | None, Option(help="Nearer 1 is slower and diverges less.")
    ] = None,
    until: Annotated[float | None, Option(help="Hold out the rows after this time.")] = None,
    set: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=VALUE",
            help="Hold a parameter or an initial value fixed. Repeatable.",
        ),
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Fit a model to data, for a posterior on R0."""
    from drugjax.files.fit_result import result_path
    from drugjax.files.output import require_writable

    fixed = {
        name: cli.number(name, text) for name, text in cli.pairs("--set", "NAME=VALUE", set).items()
    }
    calibration = dj.load_calibration(source)
    calibration = calibration.replace(
        priors={name: prior for name, prior in calibration.priors.items() if name not in fixed},
        set={**calibration.set, **fixed},
        until=calibration.until if until is None else until,
    )
    saved = result_path(out or _fresh_folder(calibration.name))
    prefix = f"{saved.stem}-" if out and out.suffix == ".nc" else ""
    table, plot = saved.with_name(f"{prefix}summary.csv"), saved.with_name(f"{prefix}r0.png")
    for path in (saved, table, plot):
        require_writable(path, force)
    result = dj.fit(
        calibration,
        method=method,
        seed=seed,
        chains=chains,
        draws=draws,
        warmup=warmup,
        target_accept=target_accept,
    )
    result.save(saved, force=force)
    summary = result.summary()
    cli.save_table(summary.rename_axis("name"), table, force)
    if result.p_r0_above_1 is None:
        plot = saved.with_name(f"{prefix}posterior.png")
    cli.save_plot(result.plot, plot, force)
    data = {
        "summary": summary.to_dict("index"),
        **{
            key: getattr(result, key)
            for key in ("p_r0_above_1", "divergences", "converged", "problems", "uninformed")
        },
        **{
            key: getattr(result.record, key) for key in ("method", "seed", "failed_solves", "modes")
        },
        "approximate": method != "nuts",
        "published_r0": calibration.published_r0,
        "findings": result.findings(),
        "out": str(saved),
    }
    shown = (
        summary[_SHOWN]
        .round({"contraction": 2, "ess_bulk": 0, "r_hat": 3})
        .dropna(axis=1, how="all")
    )
    cli.show(json, data, result.findings(), shown, f"Saved {saved}, {table.name} and {plot.name}")
    cli.finish(result.converged)


def check(
    result: Result,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the predictive and profile plots here.")
    ] = None,
    refit: Annotated[bool, Option(help="Fit again with other prior widths and drifts.")] = True,
    profile: Annotated[bool, Option(help="Compute profile likelihoods.")] = True,
    force: Force = False,
    json: Json = False,
) -> None:
    """Predictive plots, identifiability, profiles, and how R0 moves with the assumptions."""
    loaded = cli.open_fit(result)
    plots = {name: out / f"{name}.png" if out else None for name in ("predictive", "profile")}
    for path in plots.values():
        cli.check_targets(force, plot=path)
    cli.save_plot(loaded.plot_predictive, plots["predictive"], force)
    sentences, tables = dj.identifiability(loaded).findings(), {}
    if loaded.p_r0_above_1 is not None:
        tables["r0_by_prior"] = loaded.r0_by_prior().rename_axis("prior").reset_index()
        if refit:
            tables["r0_by_prior_width"] = loaded.r0_by_prior_width().reset_index()
        if refit and loaded.calibration.snapshot:
            tables["r0_by_drift"] = loaded.r0_by_drift().reset_index()
    data: dict[str, Any] = {name: table.to_dict("records") for name, table in tables.items()}
    if profile and loaded.calibration.priors:
        profiles = loaded.profile()
        cli.save_plot(lambda: dj.plot_profile(profiles), plots["profile"], force)
        ends = profiles.groupby("name", sort=False)["log_likelihood"].agg(
            lambda rows: max(rows.iloc[0], rows.iloc[-1])
        )
        if unbounded := list(ends.index[ends > -1.92]):
            sentences.append(
                f"The likelihood alone does not bound {', '.join(unbounded)} on both sides, "
                "within the range tried."
            )
        data["profile"] = profiles.to_dict("records")
    cli.show(json, {"findings": sentences, **data}, sentences, *tables.values())


def compare(
    results: Annotated[
        list[Path], Argument(metavar="RESULT...", help="Saved fits to the same data.")
    ],
    json: Json = False,
) -> None:
    """Rank fits by PSIS leave-one-out cross-validation."""
    table = dj.compare([cli.open_fit(path) for path in results])
    note = "Some rows have Pareto k above 0.7, so their scores are unreliable." * bool(
        table["unreliable_rows"].any()
    )
    cli.show(json, {"fits": table.to_dict("index")}, table, note)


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
    out: CsvOut = None,
    plot: Plot = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Forecasts and scenarios with 95% bands. Held-out rows are scored."""
    import numpy as np
    import pandas as pd

    from drugjax.checks.forecast import backtest_findings

    loaded, changes = cli.open_fit(result), cli.pairs("--change", "NAME=EXPRESSION", change)
    cli.check_targets(force, out, plot)
    start, held_out = loaded.calibration.start, loaded.calibration.split()[1]
    if held_out and times is None and until is None:
        until = max(float(np.max(one.times)) for one in held_out)
    wanted = cli.chosen_times(times, until, start)
    if until is not None and 2 <= until - start <= 100:
        wanted = np.append(np.arange(start, until), until)
    runs = [loaded.forecast(wanted, draws=draws)]
    if changes or at is not None:
        runs.append(loaded.forecast(wanted, changes=changes, at=at, draws=draws))
    table = pd.concat(
        [one.to_pandas().assign(scenario=one.scenario) for one in runs], ignore_index=True
    )
    cli.save_table(table, out, force)
    cli.save_plot(lambda: dj.plot_forecast(*runs), plot, force)
    data: dict[str, Any] = {"forecast": table.to_dict("records")}
    parts = [table if times else table[table["time"] == wanted[-1]].reset_index(drop=True)]
    if held_out:
        scored = loaded.backtest()
        data["backtest"] = scored.to_dict("records")
        parts += [scored, backtest_findings(scored)]
    cli.show(json, data, *parts)
    cli.finish(loaded.converged)


COMMANDS = {"Data": [fit, check, compare, forecast]}
