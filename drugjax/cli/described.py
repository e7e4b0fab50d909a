"""A model's description as text, which stays short however many cells there are."""

from collections.abc import Mapping
from typing import Any

_MOST_LEVELS = 8


def _levels(labels: list[str]) -> str:
    if len(labels) <= _MOST_LEVELS:
        return ", ".join(labels)
    return f"{', '.join(labels[:3])}, ..., {labels[-1]} ({len(labels):,} levels)"


def _span(values: Any) -> str:
    import numpy as np

    low, high = np.min(values), np.max(values)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _by(strata: Any) -> str:
    return f"by {', '.join(strata)}  " if strata else ""


def _compartments(model: Mapping[str, Any]) -> list[str]:
    import numpy as np

    lines = []
    for name, given in model["compartments"].items():
        entry = given if isinstance(given, dict) else {"value": given}
        strata = entry.get("only", model.get("strata"))
        lines.append(
            f"{name:<10} {np.sum(entry['value']):<12g} {'in all, ' * bool(strata)}{_by(strata)}"
            f"{model.get('labels', {}).get(name, '')}{' (users)' * (name in model['users'])}"
        )
    return lines


def _moves(entries: Mapping[str, Mapping[str, Any]]) -> Any:
    import pandas as pd

    rows = [
        {key: _levels(value) if isinstance(value, list) else value for key, value in entry.items()}
        for entry in entries.values()
    ]
    return pd.DataFrame(rows, list(entries)) if rows else ""


def _titled(title: str, lines: list[str]) -> list[str]:
    return [f"{title}:", *lines] if lines else []


def described(model: Mapping[str, Any]) -> list[Any]:
    """The parts to show for a model, given as `describe` gives it."""
    about = ("citation", "time_unit", "population", "start", "max_step")
    strata = [f"{name:<10} {_levels(own)}" for name, own in model.get("strata", {}).items()]
    parameters = [
        f"{name:<10} {_span(p['value']):<10} [{p['range'][0]:g}, {p['range'][1]:g}]  "
        f"{_by(p.get('by'))}{p['about']}"
        for name, p in model["parameters"].items()
    ]
    inputs = [
        f"{name:<10} {_span(own['values']):<10} {_by(own.get('by'))}{own['interpolate']}, "
        f"from {len(own['times']):,} times: {_span(own['times'])}"
        for name, own in model.get("inputs", {}).items()
    ]
    events = model.get("events")
    return [
        [model["name"], *(f"{key}: {model[key]}" for key in about if key in model)],
        _titled("Strata", strata),
        _compartments(model),
        parameters,
        _titled("Inputs", inputs),
        [f"{name} = {text}" for name, text in model["let"].items()],
        _moves(model["flows"]),
        _titled("Events", [_moves(events).to_string(na_rep="-")] if events else []),
        _titled("Tallies", [f"{name} = {text}" for name, text in model.get("tallies", {}).items()]),
    ]
