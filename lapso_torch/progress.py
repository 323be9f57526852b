"""Showing on a terminal that a long step is under way."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY = 2.0  # seconds before anything is shown
_REFRESH = 0.5


@contextmanager
def show_progress(label: str, total: int | None = None, done: Callable[[], int] = int) -> Iterator[None]:
    """Show the time so far, or `done()` of `total` samples, on a line that is cleared at the end.

    Compiled code cannot report its progress, so a thread polls `done`. Only work on the main thread is shown.
    """
    if not (sys.stderr and sys.stderr.isatty()) or threading.current_thread() is not threading.main_thread():
        yield
        return
    from tqdm import tqdm

    ended, layout = threading.Event(), None if total else "{desc} [{elapsed}]"
    bar = tqdm(
        desc=label, total=total, unit="sample", bar_format=layout, leave=False, delay=_DELAY, miniters=0
    )

    def watch() -> None:
        while not ended.wait(_REFRESH):
            bar.update(done() - bar.n)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
        bar.close()
