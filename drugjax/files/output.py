"""Writing results so that a crash never leaves half a file, and nothing is replaced unasked."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from drugjax.errors import InputError
from drugjax.text import PathLike


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path} cannot be written: {error.strerror or error}")


def _is_zarr(path: Path) -> bool:
    return path.suffix == ".zarr" and ((path / "zarr.json").exists() or not any(path.iterdir()))


def require_writable(target: PathLike, force: bool) -> None:
    """Fail now, before the work, if the result could not be saved."""
    path = Path(target)
    try:
        if path.is_dir() and not _is_zarr(path):
            raise InputError(f"{path} is a folder, and a file is needed")
        if path.exists() and not force:
            raise InputError(
                f"{path} exists already. Choose another place, or replace it with --force "
                "(force=True)"
            )
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise _unwritable(path, error) from None


@contextmanager
def writing(target: PathLike, force: bool) -> Iterator[Path]:
    """A place for a draft, which takes the target's name only once it is whole."""
    path = Path(target)
    require_writable(path, force)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".drugjax-", dir=path.parent) as folder:
            draft = Path(folder) / path.name
            yield draft
            if draft.is_file():
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
            require_writable(path, force)
            if path.is_dir():
                # A folder cannot be replaced in one step. If killed here, the old one survives
                # aside.
                aside = Path(tempfile.mkdtemp(prefix=f"{path.name}.old-", dir=path.parent))
                path.rename(aside / path.name)
                draft.rename(path)
                shutil.rmtree(aside)
            else:
                draft.replace(path)
    except OSError as error:
        raise _unwritable(path, error) from None


def as_text_cell(value: object) -> object:
    """A CSV cell that no spreadsheet will run as a formula."""
    risky = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if risky else value
