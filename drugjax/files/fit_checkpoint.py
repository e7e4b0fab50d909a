"""A long fit's finished transitions, kept on disk until the fit is whole."""

import hashlib
import json
import re
import shutil
import threading
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np

from drugjax.calibration.calibration import Calibration, to_plain
from drugjax.calibration.laws import PythonLaw
from drugjax.checks.versions import versions
from drugjax.errors import DrugjaxWarning, InputError
from drugjax.files.output import writing
from drugjax.sampling.resume import Piece
from drugjax.text import PathLike

_PATIENCE = 20.0  # seconds, within which a fit is quicker to run again than to keep


def fingerprint(calibration: Calibration, seed: int) -> str:
    """Changes with the model, the priors, the data, the settings and the libraries."""
    plain = to_plain(calibration)
    laws = [*calibration.priors.values(), *(one.likelihood for one in calibration.observe)]
    if plain["model"] is None or any(isinstance(law, PythonLaw) for law in laws):
        raise InputError(
            "this fit cannot have a checkpoint: its model or a distribution has no written form, "
            "so a change to it could not be seen"
        )
    text = json.dumps([plain, seed, versions()], default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


class FitCheckpoint:
    """A folder of its own inside `folder`. A different fit has a different one."""

    def __init__(
        self, folder: PathLike, calibration: Calibration, seed: int, patience: float = _PATIENCE
    ) -> None:
        stem = re.sub(r"[^\w-]+", "-", calibration.name).strip("-")[:40] or "fit"
        self.folder = Path(folder) / f"{stem}-{fingerprint(calibration, seed)}.parts"
        self._due = time.monotonic() + patience
        self._waiting: dict[str, Piece] = {}
        self._lock = threading.Lock()

    def load(self, name: str) -> Piece | None:
        """None for a damaged piece too, which is then sampled again."""
        try:
            with (self.folder / f"{name}.npz").open("rb") as file, np.load(file) as stored:
                rows, *state = (stored[f"arr_{i}"] for i in range(len(stored.files)))
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None
        return Piece(rows, state)

    def save(self, name: str, piece: Piece) -> None:
        with self._lock:
            if self._due == np.inf:
                return
            self._waiting[name] = piece
            if time.monotonic() < self._due:
                return
            try:
                for waiting, (rows, state) in self._waiting.items():
                    with writing(self.folder / f"{waiting}.npz", force=True) as draft:
                        np.savez(draft, rows, *state)
            except InputError as error:
                # A full disk should cost the fit its checkpoint, and no more.
                self._due = np.inf
                message = f"this fit will not resume if it is stopped: {error}"
                warnings.warn(message, DrugjaxWarning, stacklevel=2)
            self._waiting.clear()

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
