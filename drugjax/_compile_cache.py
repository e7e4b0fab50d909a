"""The folder of compiled code. It stands in for JAX's own, which keeps a torn entry for ever."""

import contextlib
import os
import re
import tempfile
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path

MAX_BYTES = 2**30
_SUFFIX = "-checked"
# Entries, drafts that a kill left behind, and JAX's own entries. The folder may hold other files.
_OURS = re.compile(r".*-[0-9a-f]{64}-(checked|cache)(\.\w+)?")


def _checksum(value: bytes) -> bytes:
    return zlib.crc32(value).to_bytes(4) + len(value).to_bytes(8)


class CompileCache:
    """A damaged entry is a miss, and is written again. Past `limit`, the longest unused go."""

    def __init__(self, folder: Path, limit: int) -> None:
        self.folder = self._path = folder  # JAX reads the second name
        self.limit = limit
        self._size: int | None = None
        self._lock = threading.Lock()
        self._this_thread = threading.local()

    @contextlib.contextmanager
    def shut(self) -> Iterator[None]:
        """Meanwhile, this thread finds nothing here and leaves nothing."""
        self._this_thread.shut = True
        try:
            yield
        finally:
            self._this_thread.shut = False

    def get(self, key: str) -> bytes | None:
        if getattr(self._this_thread, "shut", False):
            return None
        path = self._path / f"{key}{_SUFFIX}"
        try:
            content = path.read_bytes()
        except OSError:
            return None
        stored, value = content[:12], content[12:]
        with contextlib.suppress(OSError):
            if stored == _checksum(value):
                os.utime(path)
            else:
                path.unlink()
        return value if stored == _checksum(value) else None

    def put(self, key: str, value: bytes) -> None:
        content = _checksum(value) + value
        if len(content) > self.limit or getattr(self._this_thread, "shut", False):
            return
        # A full disk or a deleted folder costs only a compilation next time.
        with self._lock, contextlib.suppress(OSError):
            self._make_room(len(content))
            handle, draft = tempfile.mkstemp(prefix=f"{key}{_SUFFIX}.", dir=self._path)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(content)
                os.replace(draft, self._path / f"{key}{_SUFFIX}")
            finally:
                Path(draft).unlink(missing_ok=True)

    def _make_room(self, needed: int) -> None:
        if self._size is None or self._size + needed > self.limit:
            entries = []
            for entry in os.scandir(self._path):
                with contextlib.suppress(OSError):  # another process may have removed it
                    if _OURS.fullmatch(entry.name):
                        entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
            self._size = sum(size for _, size, _ in entries)
            for _, size, path in sorted(entries):
                if self._size + needed <= self.limit:
                    break
                Path(path).unlink(missing_ok=True)
                self._size -= size
        self._size += needed
