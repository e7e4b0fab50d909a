"""Writing results so that a crash never leaves half a file, and nothing is replaced unasked."""

import ctypes
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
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


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    if sys.platform != "linux" or not (call := getattr(ctypes.CDLL(None), "renameat2", None)):
        return False
    from_here, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    return bool(call(from_here, os.fsencode(first), from_here, os.fsencode(second), exchange) == 0)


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
                _flush(draft)
            require_writable(path, force)
            if not path.is_dir():
                draft.replace(path)
            elif not (draft.is_dir() and _exchange(draft, path)):
                # If killed here, the old folder survives aside.
                aside = Path(tempfile.mkdtemp(prefix=f"{path.name}.old-", dir=path.parent))
                path.rename(aside / path.name)
                draft.rename(path)
                shutil.rmtree(aside)
    except OSError as error:
        raise _unwritable(path, error) from None


def _can_be_swapped(folder: Path, names: Sequence[str]) -> bool:
    if folder == Path.cwd().resolve() or folder.is_mount() or not os.access(folder.parent, os.W_OK):
        return False
    return not folder.exists() or all(entry.name in names for entry in folder.iterdir())


@contextmanager
def writing_together(target: PathLike, names: Sequence[str], force: bool) -> Iterator[Path]:
    """A place for drafts of the files of one result, so that old and new are never side by side.

    `names` lists every file that such a result may have, the main one first. A folder that holds
    nothing else is replaced in one step. In any other, the old files go before a new one comes.
    """
    folder = Path(target).resolve()
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        beside = _can_be_swapped(folder, names)
        if not beside:
            folder.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(
            prefix=".drugjax-", dir=folder.parent if beside else folder
        ) as place:
            (drafts := Path(place) / "drafts").mkdir()
            yield drafts
            written = [name for name in names if (drafts / name).exists()]
            for name in written:
                _flush(drafts / name)
                require_writable(folder / name, force)
            if not folder.exists():
                drafts.rename(folder)
                return
            shutil.copymode(folder, drafts)
            replaces = force and (folder / names[0]).exists()
            if beside and replaces and _can_be_swapped(folder, names) and _exchange(drafts, folder):
                return
            for name in names[1:] if replaces else ():
                (folder / name).unlink(missing_ok=True)
            for name in written:
                (drafts / name).replace(folder / name)
    except OSError as error:
        raise _unwritable(folder, error) from None


def as_text_cell(value: object) -> object:
    """A CSV cell that no spreadsheet will run as a formula."""
    risky = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if risky else value
