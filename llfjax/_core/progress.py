"""Signs of life during long work."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import jax

# Not `tqdm.auto`, which warns in a notebook that has no widgets.
from tqdm import tqdm

_QUIET_SECONDS = 3
_TICK_SECONDS = 0.5


def progress_bar(description: str, shown: bool, total: int | None = None, **style: Any) -> tqdm:
    """A bar on one host. Unless given a `delay`, it appears only once the work has proved long."""
    hidden = not shown or jax.process_index() != 0
    style.setdefault("delay", _QUIET_SECONDS)
    return tqdm(desc=description, total=total, leave=False, disable=hidden, **style)


@contextlib.contextmanager
def stopwatch(description: str, shown: bool) -> Iterator[None]:
    """The same for work that has no steps to count, such as compiling."""
    done = threading.Event()
    with progress_bar(description, shown, bar_format="{desc} [{elapsed}]", miniters=0) as bar:

        def tick() -> None:
            while not done.wait(_TICK_SECONDS):
                bar.update(0)

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()
