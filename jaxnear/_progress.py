"""Watching long solves."""

import threading
from collections.abc import Callable
from typing import Any

from jaxnear._jax.loop import Callback


class ProgressBar:
    """Opens a tqdm bar at a solve's first report and closes it at its end, so it can be used again."""

    def __init__(self, options: dict[str, Any]) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("progress_bar needs tqdm. Install it with `pip install tqdm`.") from error
        self._open = lambda: tqdm(**{"desc": "jaxnear", "unit": " steps", **options})
        self._bar: Any = None
        self._lock = threading.Lock()  # each device reports from its own thread

    def __call__(self, step: int, optimality: float) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = self._open()
            self._bar.set_postfix_str(f"optimality {optimality:.1e}", refresh=False)
            self._bar.update(max(step - self._bar.n, 0))

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar = None


class Listener:
    """A user's callback as a static argument, whether or not it can be hashed."""

    def __init__(self, callback: Callback) -> None:
        self.callback = callback

    def __call__(self, step: int, optimality: float) -> None:
        self.callback(step, optimality)

    def finish(self, steps: Any) -> None:
        if isinstance(self.callback, ProgressBar):
            self.callback.close()

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Listener) and self.callback == other.callback


def progress_bar(**options: Any) -> Callable[[int, float], None]:
    """Return a `callback` that shows the step and the optimality, in a terminal or a notebook.

    The options go to tqdm. A batch shows its slowest instance. Each bar compiles its own program, so keep
    one for repeated solves.

    >>> bar = jn.progress_bar(leave=False)
    >>> X = jn.nearest([[1.0, 2.0], [2.0, 1.0]], jn.Correlation(), callback=bar)
    """
    return ProgressBar(options)
