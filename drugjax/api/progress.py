"""Progress on standard error: bars at a terminal, and a line now and then in a log."""

import importlib.util
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn

_LOG_EVERY = 30.0  # seconds


def time_left(seconds: float) -> str:
    if seconds < 90:
        return f"about {max(seconds, 1):.0f} s left"
    if seconds < 90 * 60:
        return f"about {seconds / 60:.0f} min left"
    return f"about {seconds / 3600:.1f} h left"


class Pace:
    """One stage's time left. The clock starts at its first report, so compiling is not counted."""

    def __init__(self) -> None:
        self.done = 0.0
        self._first: tuple[float, float] | None = None

    def advance(self, share: float, now: float) -> str:
        self.done += share
        began, done_then = self._first = self._first or (now, self.done)
        # Threads report in bursts, which say nothing of the pace.
        if now - began < 1 or self.done >= 1 - 1e-9:
            return ""
        return time_left((now - began) / (self.done - done_then) * (1 - self.done))


@contextmanager
def progress_bars(shown: bool) -> Iterator[Callable[[str, float], None]]:
    """A function to call with a stage's name and the share of it that has just been done."""
    console = Console(stderr=True)
    live = (
        bool(importlib.util.find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
    )
    stages: dict[str, tuple[TaskID, Pace]] = {}
    lock, logged = threading.Lock(), time.monotonic()
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[left]}"),
    )
    with Progress(
        *columns,
        console=console,
        transient=True,
        disable=not (shown and live),
        redirect_stdout=False,
    ) as bars:

        def advance(stage: str, share: float) -> None:
            nonlocal logged
            with lock:
                now = time.monotonic()
                if stage not in stages:
                    stages[stage], logged = (bars.add_task(stage, total=None, left=""), Pace()), now
                    if shown and not live:
                        print(f"{stage}...", file=sys.stderr)
                task, pace = stages[stage]
                for other, _ in stages.values():
                    bars.update(other, visible=other == task)
                if not share:
                    return
                left = pace.advance(share, now)
                bars.update(task, total=1, advance=share, left=left)
                if shown and not live and left and now - logged >= _LOG_EVERY:
                    print(f"{stage}: {pace.done:.0%}, {left}", file=sys.stderr)
                    logged = now

        yield advance
