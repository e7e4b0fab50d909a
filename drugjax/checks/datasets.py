"""Draws and data as labelled datasets, in ArviZ's layout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from drugjax.calibration.calibration import SNAPSHOT, Calibration, series_keys


def _chains(draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    chains, count = next(iter(draws.values())).shape[:2]
    return {"chain": np.arange(chains), "draw": np.arange(count)}


def draws_dataset(
    draws: Mapping[str, np.ndarray], coords: Mapping[str, Mapping[str, Any]]
) -> xr.Dataset:
    """Arrays shaped (chain, draw, ...). `coords` labels the further axes of those that have any."""

    def apart(dim: str) -> str:
        return f"{dim} (levels)" if dim in ("chain", "draw", *draws) else dim

    labels: dict[str, Any] = _chains(draws)
    variables = {}
    for name, values in draws.items():
        own = {apart(dim): np.asarray(levels) for dim, levels in coords.get(name, {}).items()}
        variables[name] = (("chain", "draw", *own), values)
        labels.update(own)
    return xr.Dataset(variables, labels)


def observed_dataset(calibration: Calibration) -> xr.Dataset:
    data, keys = xr.Dataset(), series_keys(calibration)
    for one in calibration.split()[0]:
        key = keys[one.name]
        about = {"time": one.times, **{name: rows.astype(str) for name, rows in one.by.items()}}
        about.update(zip(("low", "high"), one.bounds or (), strict=False))
        coords = {f"{key}_{name}": (f"{key}_row", rows) for name, rows in about.items()}
        data[key] = xr.DataArray(one.values, coords, f"{key}_row")
    if snapshot := calibration.snapshot:
        data["snapshot"] = xr.DataArray(
            list(snapshot.state.values()), {"compartment": list(snapshot.state)}
        )
        data[SNAPSHOT] = (f"{SNAPSHOT}_row", np.zeros(len(snapshot.steady)))
    return data


def rows_dataset(calibration: Calibration, series: list[np.ndarray]) -> xr.Dataset:
    """A (chain, draw, row) array for each fitted series and the snapshot, labelled as the data."""
    keys, observed = series_keys(calibration), observed_dataset(calibration)
    names = [keys[one.name] for one in calibration.split()[0]]
    draws = dict(zip(names + [SNAPSHOT] * bool(calibration.snapshot), series, strict=True))
    variables = {key: (("chain", "draw", f"{key}_row"), values) for key, values in draws.items()}
    rows = {name: coord for key in draws for name, coord in observed[key].coords.items()}
    return xr.Dataset(variables, {**_chains(draws), **rows})
