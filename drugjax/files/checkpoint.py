"""A sweep's finished chunks, kept beside its result until that is whole."""

import hashlib
import json
import shutil
from pathlib import Path

import jax
import numpy as np

from drugjax.errors import InputError
from drugjax.files.output import writing
from drugjax.sweeps.designs import Design
from drugjax.sweeps.job import Job, Results


def fingerprint(job: Job, design: Design, size: int) -> str:
    """Changes with anything that changes a chunk's numbers."""
    state, parameters = (
        job.base[len(job.equations.parameters) :],
        job.base[: len(job.equations.parameters)],
    )
    traced = jax.make_jaxpr(job.equations.field)(state, parameters, 0.0)
    marks = [flow.new for flow in job.equations.flows]
    settings = [
        job.equations.inputs,
        job.equations.users,
        marks,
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
