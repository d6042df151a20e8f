"""A progress bar on standard error, where that is a terminal."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_shown: list[Any] = []  # the bars now on the terminal


@contextmanager
def progress_bar(
    wanted: bool, label: str, total: int, unit: str
) -> Iterator[Callable[[int], object]]:
    """Yields the function that advances the bar."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda count: None
        return
    from tqdm import tqdm

    # No monitor thread, which a fork would not survive, and no lock in /dev/shm.
    tqdm.monitor_interval = 0
    tqdm.set_lock(threading.RLock())
    # Without the monitor, tqdm's own `miniters` would freeze a bar whose ticks slow down.
    with tqdm(
        desc=label, total=total, unit=unit, unit_scale=total > 9999, leave=False, miniters=1
    ) as bar:
        _shown.append(bar)
        try:
            yield bar.update
        finally:
            _shown.pop()


@contextmanager
def bar_cleared() -> Iterator[None]:
    """Take any bar off the terminal while the block prints whole lines, then draw it below them."""
    for bar in _shown:
        bar.clear()
    yield
    for bar in _shown:
        bar.refresh()
