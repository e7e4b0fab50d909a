"""Options and output that the commands share. JAX is imported only once a command runs."""

import json
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import drugjax as dj
from drugjax.errors import InputError, require_count
from drugjax.rounding import as_text, in_full

if TYPE_CHECKING:
    import pandas as pd

UNTRUSTED = 3
_MAX_VALUES = 20_000_000
# A level's label may hold commas, brackets and "=".
_PAIR = re.compile(r"([^=\[]*(?:\[.*?\]\s*\*?)?)\s*=(.*)", re.DOTALL)
_NEXT_NAME = re.compile(r"[^\[\]]*(\[|$)")
_MOST_ROWS, _MOST_COLUMNS = 40, 12

ModelName = Annotated[
    str, Argument(metavar="MODEL", help="A catalogue name, a model file or an SBML file.")
]
Subject = Annotated[
    str,
    Argument(metavar="MODEL_OR_RESULT", help="A model, or a saved fit: its folder or .nc file."),
]
Result = Annotated[Path, Argument(metavar="RESULT", help="A saved fit: its folder or .nc file.")]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help='Set a parameter or an initial value, or its cells: "U[15-24, male]=3". Repeatable.',
    ),
]
Preset = Annotated[str | None, Option(help="Start from a named set of values, such as printed.")]
Users = Annotated[
    str | None, Option(metavar="A,B", help="The compartments of users, for an SBML file.")
]
New = Annotated[
    str | None, Option(metavar="F,G", help="The flows that create users, for an SBML file.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Force = Annotated[bool, Option("--force", help="Replace results that exist.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Times = Annotated[
    str | None, Option(metavar="1,10,100", help="A list of times, or LOW:HIGH:COUNT.")
]
Until = Annotated[float | None, Option(help="The last time.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Save a plot as .png, .svg or .pdf.")]
CsvOut = Annotated[Path | None, Option("--out", metavar="FILE.csv", help="Save the table.")]


def number(name: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        hint = " with a decimal point" if "," in text else ""
        raise InputError(f"{name} must be a number{hint}, not {text!r}") from None
    if not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {text}")
    return value


def names(text: str | None) -> list[str]:
    """A list such as "S,U[15-24, male]"."""
    found: list[str] = []
    parts = text.split(",") if text else []
    for place, part in enumerate(parts):
        last = found[-1].rstrip() if found else ""
        closed = last.endswith("]") and _NEXT_NAME.match(",".join(parts[place:]))
        if "[" in last and not closed:
            found[-1] += f",{part}"
        else:
            found.append(part)
    return [name.strip() for name in found]


def pairs(option: str, form: str, entries: Iterable[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for entry in entries or ():
        parts = _PAIR.fullmatch(entry)
        name, value = (part.strip() for part in parts.groups()) if parts else ("", "")
        if not name:
            raise InputError(f"{option} takes {form}, not {entry!r}")
        if name in found:
            raise InputError(f"{option} gives {name} twice")
        found[name] = value
    return found


def values(name: str, text: str) -> Any:
    """A list such as 1,2,5, or LOW:HIGH:COUNT with :log after it for even ratios."""
    import numpy as np

    if ":" not in text:
        return np.array([number(name, part) for part in text.split(",")])
    parts = text.removesuffix(":log").split(":")
    if len(parts) != 3:
        raise InputError(f"{name} needs LOW:HIGH:COUNT or a list, not {text!r}")
    low, high, count = (number(name, part) for part in parts)
    require_count(
        f"the count of {name}", int(count) if count.is_integer() else count, 1, _MAX_VALUES
    )
    if text.endswith(":log") and min(low, high) <= 0:
        raise InputError(f"{name} needs ends above 0 for :log")
    return (np.geomspace if text.endswith(":log") else np.linspace)(low, high, int(count))


def ranges(entries: Iterable[str] | None) -> dict[str, tuple[float, float]]:
    found = {}
    for name, text in pairs("--vary", "NAME=LOW:HIGH", entries).items():
        if text.count(":") != 1:
            raise InputError(f"--vary takes {name}=LOW:HIGH here, not {text!r}")
        low, high = text.split(":")
        found[name] = (number(name, low), number(name, high))
    return found


def chosen_times(times: str | None, until: float | None, start: float = 0.0) -> Any:
    if (times is None) == (until is None):
        raise InputError("give either --times or --until")
    return values("times", times) if times is not None else values("until", f"{start}:{until}:101")


def load(
    source: str, settings: list[str] | None, preset: str | None, users: str | None, new: str | None
) -> "dj.Model":
    from drugjax.catalogue import CATALOGUE

    changes = {
        name: number(name, text) for name, text in pairs("--set", "NAME=VALUE", settings).items()
    }
    if source in CATALOGUE and not (users or new):  # which spares importing the readers of files
        model = CATALOGUE[source]()
    else:
        model = dj.load_model(source, users=names(users), new=names(new))
    return (model.preset(preset) if preset else model).set(**changes)


def load_subject(source: str, *model_options: Any) -> "dj.Model | dj.Fit":
    from drugjax.catalogue import CATALOGUE

    if source in CATALOGUE or not (source.endswith(".nc") or Path(source[:4000]).is_dir()):
        return load(source, *model_options)
    if any(model_options):
        raise InputError("--set, --preset, --users and --new are for a model, not a saved fit")
    return open_fit(source)


def open_fit(source: str | Path) -> "dj.Fit":
    fit = dj.load_fit(source)
    for problem in fit.problems:
        typer.echo(f"warning: do not trust this fit: {problem}", err=True)
    return fit


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _kept(labels: Iterable[Any], most: int) -> list[bool]:
    """Where cells are many: the first few of each name, and all that are not cells."""
    owners = [label.partition("[")[0] if "[" in label else None for label in map(str, labels)]
    cells = [owner for owner in owners if owner is not None]
    if len(cells) <= most:
        return [True] * len(owners)
    room = dict.fromkeys(cells, max(1, most // 2 // len(set(cells))))
    kept = []
    for owner in owners:
        kept.append(owner is None or room[owner] > 0)
        if owner is not None:
            room[owner] -= 1
    return kept


def _table_text(table: "pd.DataFrame | pd.Series[float]") -> str:
    numbered = type(table.index).__name__ == "RangeIndex"
    kept = {"rows": _kept(table.index, _MOST_ROWS)}
    shown: Any = table.loc[kept["rows"]]
    if table.ndim == 2:
        kept["columns"] = _kept(table.columns, _MOST_COLUMNS)
        shown = shown.loc[:, kept["columns"]]
        shown = as_text(shown)
    text = shown.to_string(float_format=in_full, index=not numbered, na_rep="-")
    if cut := [f"{own.count(False):,} more {kind}" for kind, own in kept.items() if not all(own)]:
        text += f"\n({' and '.join(cut)} of cells are not shown; --json gives them all)"
    return str(text)


def show(
    as_json: bool, data: dict[str, Any], *parts: "str | list[str] | pd.DataFrame | pd.Series[float]"
) -> None:
    """Print `data` for a program, or `parts` for a person."""
    if as_json:
        typer.echo(json.dumps(_plain(data), allow_nan=False))
        return
    texts = []
    for part in parts:
        if isinstance(part, str | list):
            texts.append(part if isinstance(part, str) else "\n".join(part))
        else:
            texts.append(_table_text(part))
    typer.echo("\n\n".join(filter(None, texts)))


def check_targets(force: bool, table: Path | None = None, plot: Path | None = None) -> None:
    from drugjax.files.output import require_writable

    if table is not None:
        if table.suffix.lower() != ".csv":
            raise InputError(f"{table}: this table is saved as .csv")
        require_writable(table, force)
    if plot is not None:
        from drugjax.reports.style import require_plot_target

        require_plot_target(plot, force)


def save_table(table: "pd.DataFrame", path: Path | None, force: bool) -> None:
    from drugjax.files.output import as_text_cell, writing

    if path is not None:
        flat = (
            table
            if type(table.index).__name__ == "RangeIndex"
            else table.reset_index(allow_duplicates=True)
        )
        with writing(path, force) as draft:
            flat.map(as_text_cell).rename(columns=as_text_cell).to_csv(draft, index=False)


def save_plot(draw: Any, path: Path | None, force: bool) -> None:
    if path is not None:
        from drugjax.reports.style import save_figure

        save_figure(draw(), path, force)


def finish(trusted: bool) -> None:
    if not trusted:
        raise typer.Exit(UNTRUSTED)
