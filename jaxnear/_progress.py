"""Watching long solves."""

import itertools
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxnear._jax.loop import batch_maximum

Callback = Callable[[int, float], object]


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


class Subscription:
    """Connects one solve to its callback by a number, so that every callback shares one compiled program."""

    def __init__(self, callback: Callback) -> None:
        number = next(_numbers) % np.iinfo(np.int32).max
        self.callback, self.listener = callback, Partial(_deliver, np.int32(number))
        _subscriptions[number] = self

    def end_after(self, steps: Array) -> None:
        """Stay alive until the solve has ended: by waiting, or as part of the caller's program."""
        if isinstance(steps, jax.core.Tracer):
            jax.debug.callback(self._end, batch_maximum(jnp.max(steps, initial=0)))
        else:
            self._end(steps.block_until_ready())

    def _end(self, steps: Any) -> None:
        if isinstance(self.callback, ProgressBar):
            self.callback.close()


_numbers = itertools.count()
_subscriptions: weakref.WeakValueDictionary[int, Subscription] = weakref.WeakValueDictionary()


def _deliver(number: Any, step: int, optimality: float) -> None:
    if (subscription := _subscriptions.get(int(number))) is not None:
        subscription.callback(step, optimality)


def progress_bar(**options: Any) -> Callable[[int, float], None]:
    """Return a `callback` that shows the step and the optimality, in a terminal or a notebook.

    The options go to tqdm. A batch shows its slowest instance. A bar can be used for many solves.

    >>> bar = jn.progress_bar(leave=False)
    >>> X = jn.nearest([[1.0, 2.0], [2.0, 1.0]], jn.Correlation(), callback=bar)
    """
    return ProgressBar(options)
