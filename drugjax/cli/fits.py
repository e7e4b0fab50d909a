"""Commands that make, check and use a fit."""

import itertools
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

import drugjax as dj
from drugjax.cli import common as cli
from drugjax.cli.common import Force, Json, Result, Seed
from drugjax.cli.meanwhile import FOR_RESULTS, importing
from drugjax.errors import InputError, NumericalError

_SHOWN = ["median", "lower", "upper", "prior_median", "narrowing", "ess_bulk", "r_hat"]
_PLOTS = ("r0", "posterior", "levels", "estimates", "walks")

FitSource = Annotated[
    str,
    Argument(
        metavar="FIT",
        help=(
            "A fit file, or indonesia, burkina-faso, indonesia-surveys, us-heroin, "
            "us-heroin-constant or simulated-panel."
        ),
    ),
]
Method = Annotated[str, Option(help="nuts; or map or svi, which are approximate.")]
Chains = Annotated[int | None, Option(help="By default the fit file's, or 4.")]
Draws = Annotated[int | None, Option(help="For each chain. By default the fit file's, or 1000.")]
Warmup = Draws


def _fresh_folder(name: str) -> Path:
    stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:80] or "fit"
    folders = (Path("results") / (stem if n == 1 else f"{stem}-{n}") for n in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


def _further_plots(calibration: "dj.Calibration") -> dict[str, str]:
    """The plots that suit a fit of many values, each with the method that draws it."""
    from drugjax.calibration.priors import ByLevel, Walk

    kinds = set(map(type, calibration.priors.values()))
    suits = {
        ("levels", "plot_levels"): any(one.by for one in calibration.split()[0]),
        ("estimates", "plot_ranked"): ByLevel in kinds,
        ("walks", "plot_walks"): Walk in kinds,
    }
    return dict(plot for plot, suited in suits.items() if suited)


def _save_plots(result: "dj.Fit", methods: dict[Path, str]) -> list[str]:
    """The names of those that could be drawn. Draws too odd to plot must still be saved."""
    drawn = []
    for path, method in methods.items():
        try:
            cli.save_plot(getattr(result, method), path, False)
            drawn.append(path.name)
        except (ValueError, IndexError, NumericalError) as error:
            echo(f"warning: {path.name} could not be drawn: {error}", err=True)
    return drawn


def fit(
    source: FitSource,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="By default a new folder under results/.")
    ] = None,
    seed: Seed = 0,
    method: Method = "nuts",
    chains: Chains = None,
    draws: Draws = None,
    warmup: Warmup = None,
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
    from drugjax.files.output import require_writable, writing_together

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
    table, plots = f"{prefix}summary.csv", {name: f"{prefix}{name}.png" for name in _PLOTS}
    further = _further_plots(calibration)
    for name in (saved.name, table, *(plots[name] for name in ("r0", "posterior", *further))):
        require_writable(saved.with_name(name), force)
    read = [one.summary() for one in calibration.observe]
    for line in read:
        echo(line, err=json)
    run = dj.fit  # its own imports come first
    with importing(FOR_RESULTS):
        result = run(
            calibration,
            method=method,
            seed=seed,
            chains=chains,
            draws=draws,
            warmup=warmup,
            target_accept=target_accept,
            # A folder of results is made only once they are whole.
            checkpoint=saved.parent if prefix or saved.parent.exists() else saved.parent.parent,
        )
    summary = result.summary()
    methods = {"posterior" if result.p_r0_above_1 is None else "r0": "plot", **further}
    with writing_together(saved.parent, [saved.name, table, *plots.values()], force) as drafts:
        result.save(drafts / saved.name)
        cli.save_table(summary.rename_axis("name"), drafts / table, force)
        drawn = _save_plots(result, {drafts / plots[name]: way for name, way in methods.items()})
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
        "read": read,
        "out": str(saved),
    }
    shown = result.summary(brief=True)[_SHOWN].round({"ess_bulk": 0}).dropna(axis=1, how="all")
    more = (
        f"Of many cells, the lowest and highest are shown. {table} has all {len(summary):,} rows."
    )
    *others, last = [str(saved), table, *drawn]
    cli.show(
        json,
        data,
        result.findings(),
        shown,
        more * (len(shown) < len(summary)),
        f"Saved {', '.join(others)} and {last}",
    )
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
    from drugjax.checks.robustness import why_no_profile

    loaded = cli.open_fit(result)
    plots = {name: out / f"{name}.png" if out else None for name in ("predictive", "profile")}
    for path in plots.values():
        cli.check_targets(force, plot=path)
    cli.save_plot(loaded.plot_predictive, plots["predictive"], force)
    sentences, tables = [], {}
    try:
        sentences += dj.identifiability(loaded).findings()
    except InputError as error:
        sentences.append(f"Identifiability is left out, as {error}.")
    if loaded.p_r0_above_1 is not None:
        tables["r0_by_prior"] = loaded.r0_by_prior().rename_axis("prior").reset_index()
        if refit:
            tables["r0_by_prior_width"] = loaded.r0_by_prior_width().reset_index()
        if refit and loaded.calibration.snapshot:
            tables["r0_by_drift"] = loaded.r0_by_drift().reset_index()
    data: dict[str, Any] = {name: table.to_dict("records") for name, table in tables.items()}
    if profile and (reason := why_no_profile(loaded)):
        sentences.append(f"Profiles are left out, as {reason}.")
    elif profile:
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
