"""Progress bars on standard error."""

import importlib.util
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import Progress as Bars


@contextmanager
def progress_bars(shown: bool) -> Iterator[Any]:
    """A function to call with a stage's name and the share of it that has just been done."""
    console = Console(stderr=True)
    live = (
        bool(importlib.util.find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
    )
    tasks: dict[str, Any] = {}
    lock = threading.Lock()
    with Bars(
        console=console, transient=True, disable=not (shown and live), redirect_stdout=False
    ) as bars:

        def advance(stage: str, share: float) -> None:
            with lock:
                if stage not in tasks:
                    for earlier in tasks.values():
                        bars.update(earlier, visible=False)
                    tasks[stage] = bars.add_task(stage, total=None)
                    if shown and not live:
                        print(f"{stage}...", file=sys.stderr)
                if share:
                    bars.update(tasks[stage], total=1, advance=share)

        yield advance
