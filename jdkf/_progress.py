"""Telling the user how far long work has got."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

import rich.console
import rich.progress

Advance = Callable[[float], None]

# Where there is no terminal, a line is written this often.
LINE_SECONDS = 10


def ignore(_: float) -> None:
    """Progress that nobody watches."""


@contextlib.contextmanager
def progress_of(work: str, shown: bool | None) -> Iterator[Advance]:
    """Yield a function that takes each further fraction done. `None` shows it on a terminal."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (terminal if shown is None else shown):
        yield ignore
        return
    console = rich.console.Console(stderr=True)
    live = terminal or console.is_jupyter
    with rich.progress.Progress(console=console, transient=True, disable=not live) as bar:
        task, done, start = bar.add_task(work, total=1), threading.Event(), time.monotonic()

        def write_lines() -> None:
            while not live and not done.wait(LINE_SECONDS):
                share, seconds = bar.tasks[0].percentage, time.monotonic() - start
                print(f"{work}: {share:.0f}% after {seconds:.0f} s", file=sys.stderr, flush=True)

        threading.Thread(target=write_lines, daemon=True).start()
        try:
            yield lambda fraction: bar.advance(task, fraction)
        finally:
            done.set()
