"""A sweep's finished chunks, kept beside its result until that is whole."""

import functools
import hashlib
import json
import shutil
from pathlib import Path

import jax
import numpy as np

from drugjax.errors import InputError
from drugjax.files.output import writing
from drugjax.sweeps.designs import Design
from drugjax.sweeps.job import Job
from drugjax.sweeps.layout import Results


def fingerprint(job: Job, design: Design, size: int) -> str:
    """Changes with anything that changes a chunk's numbers."""
    equations = job.layout.equations
    parameters, initial = job.equations.split(job.base)
    moves = [move for jump in equations.jumps for move in jump.transfers]
    roots = [*equations.derivatives, *(move.rate for move in moves)]
    roots += [v for jump in equations.jumps for v in (*jump.at, jump.every, jump.until) if v]
    traced = jax.make_jaxpr(functools.partial(equations.evaluate, roots))(
        equations.state(equations.padded(initial)), parameters, 0.0
    )
    settings = [
        equations.inputs,
        equations.users,
        [flow.new for flow in equations.flows],
        [[ends.tolist() for ends in equations.channels(move)] for move in moves],
        [(len(jump.at), jump.every is None, jump.until is None) for jump in equations.jumps],
        equations.max_step,
        job.names,
        job.variables,
        job.start,
        job.rtol,
        design.kind,
        design.shape,
        design.seed,
        size,
    ]
    # A printed jaxpr can hold addresses of functions, which differ from run to run.
    code = " ".join(word for word in str(traced).split() if not word.startswith("0x"))
    digest = hashlib.sha256(json.dumps([code, settings], default=int).encode())
    for array in (job.base, job.times, *design.given.values(), *traced.consts):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, result: Path, mark: str, force: bool) -> None:
        self.folder = result.with_name(f"{result.name}.parts")
        label = self.folder / "fingerprint"
        if label.is_file() and label.read_text() == mark:
            return
        if label.is_file():
            if not force and any(self.folder.glob("*.npz")):
                raise InputError(
                    f"{self.folder} holds part of a different sweep. Run that one again to finish "
                    "it, "
                    "or discard it with --force (force=True)"
                )
            self.remove()
        elif self.folder.exists() and not (
            self.folder.is_dir()
            and all(p.name.startswith(".drugjax-") for p in self.folder.iterdir())
        ):
            raise InputError(f"{self.folder} is in the way, and is not part of a sweep")
        with writing(label, force=False) as draft:
            draft.write_text(mark)

    def _path(self, number: int) -> Path:
        return self.folder / f"{number:08}.npz"

    def has(self, number: int) -> bool:
        return self._path(number).is_file()

    def save(self, number: int, results: Results) -> None:
        with writing(self._path(number), force=True) as draft:
            np.savez(draft, allow_pickle=False, **results)

    def load(self, number: int, *names: str) -> Results:
        try:
            with np.load(self._path(number)) as stored:
                return {name: stored[name] for name in names or stored}
        except Exception as error:  # zip and NumPy errors of many kinds
            raise InputError(
                f"{self._path(number)} is damaged ({error}); delete it and run again"
            ) from None

    def remove(self) -> None:
        shutil.rmtree(self.folder)
