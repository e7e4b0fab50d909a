"""Fit files, and the fits that ship with drugjax."""

from pathlib import Path
from typing import Any

import numpy as np

from drugjax.calibration.calibration import Calibration, Sampler, Snapshot
from drugjax.calibration.program import compile_program
from drugjax.catalogue import CATALOGUE
from drugjax.errors import InputError, located, unknown_name
from drugjax.files.model_file import ModelReference, looks_like_name
from drugjax.files.observed import ObserveKeys, Setting, read_observe
from drugjax.files.table_keys import Moment, TableKeys
from drugjax.files.toml import Section, beside, reading
from drugjax.model.model import equations_of, start_of
from drugjax.tables.value_table import read_state
from drugjax.text import PathLike


class _Snapshot(TableKeys):
    steady: list[str]
    remainder: str | None = None
    error: float = Snapshot.error
    horizon: float = Snapshot.horizon
    drift: float = Snapshot.drift


class _Sampler(Section):
    chains: int = Sampler.chains
    draws: int = Sampler.draws
    warmup: int = Sampler.warmup
    target_accept: float = Sampler.target_accept


class _FitFile(ModelReference):
    name: str | None = None
    start: Moment | None = None
    until: Moment | None = None
    r0_at: Moment | None = None
    assumption: str = ""
    sources: str = ""
    published_r0: float | None = None
    priors: dict[str, str | dict[str, Any]] = {}
    set: dict[str, str | float] = {}
    observe: list[ObserveKeys] = []
    snapshot: _Snapshot | None = None
    sampler: _Sampler | None = None


def shipped_fits() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A checkout keeps them at its top; a wheel, inside the package.
    root = (
        package.parent
        if (package.parent / "pyproject.toml").exists() and (package.parent / "fits").exists()
        else package / "shipped"
    )
    return {path.stem: path for path in sorted((root / "fits").glob("*.toml"))}


def load_calibration(source: PathLike) -> Calibration:
    """A shipped fit by name, or a fit file, with its model and data read in."""
    shipped = shipped_fits()
    if isinstance(source, str) and source in shipped:
        source = shipped[source]
    elif looks_like_name(source):
        error = unknown_name("fit", str(source), shipped)
        raise InputError(
            f"{error}. A model needs a fit file, with priors and data"
            if source in CATALOGUE
            else str(error)
        )
    path = Path(source)
    with reading(path, _FitFile) as document:
        model, contents = document.open(path)
        equations = equations_of(model)
        clock = contents.clock(document.start)
        with located("start"):
            start = start_of(model) if document.start is None else clock.time_of(document.start)
        taken = {
            *equations.compartments,
            *equations.parameters,
            *equations.definitions,
            *equations.series,
            *dict(equations.tallies),
            *equations.strata.names,
            *document.priors,
            *document.set,
            "t",
        }
        setting = Setting(path, document.format, clock, start, equations.strata.levels, taken)
        observe = []
        for position, entry in enumerate(document.observe, 1):
            with located(f"observe.{position}"):
                observe.append(read_observe(entry, setting))
        unstarted = document.start is None and "start" not in contents.description
        if unstarted and any(np.min(one.times) > 1000 for one in observe):
            raise InputError(
                "the times look like years, so give start: the time of the initial state"
            )
        snapshot = None
        if table := document.snapshot:
            with located("snapshot"):
                state = read_state(
                    beside(path, table.data), equations.compartments, table.options()
                )
                snapshot = Snapshot(state, **table.model_dump(exclude=set(TableKeys.model_fields)))
        with located("sampler"):
            sampler = Sampler(**document.sampler.model_dump()) if document.sampler else Sampler()
        calibration = Calibration(
            model,
            observe=observe,
            snapshot=snapshot,
            sampler=sampler,
            start=start,
            until=None if document.until is None else clock.time_of(document.until),
            r0_at=None if document.r0_at is None else clock.time_of(document.r0_at),
            name=document.name or path.stem,
            **document.model_dump(
                include={"priors", "set", "assumption", "sources", "published_r0"}
            ),
        )
        compile_program(calibration)  # checks every name while the file's lines are at hand
        return calibration
