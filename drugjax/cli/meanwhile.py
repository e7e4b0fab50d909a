"""Importing what a command needs last, while XLA loads, compiles and runs without the GIL."""

import contextlib
import importlib
import threading
from collections.abc import Iterator

# Only libraries that the work itself leaves alone: two threads in one package can deadlock.
FOR_RESULTS = ("matplotlib.figure", "matplotlib.backends.backend_agg", "h5py", "h5netcdf")


@contextlib.contextmanager
def importing(names: tuple[str, ...]) -> Iterator[None]:
    def import_each() -> None:
        for name in names:
            with contextlib.suppress(Exception):  # it is raised again where the module is used
                importlib.import_module(name)

    thread = threading.Thread(target=import_each)
    thread.start()
    try:
        yield
    finally:
        thread.join()
