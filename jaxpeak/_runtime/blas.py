"""A decorator that keeps NumPy's BLAS on one thread while a fit runs.

Its threads gain nothing on products this small. They spin while they wait, and so halve the
throughput of a machine that has a process on each core. The manual explains how fits share the
cores in docs/performance.md, under "Many fits".
"""

import functools
import threading
from collections.abc import Callable

import threadpoolctl

from jaxpeak._runtime.devices import Arguments, Returned

# One call at a time holds the limit, so that the thread which set it restores the caller's own.
_lock = threading.Lock()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Return a controller of the loaded BLAS libraries, which are looked up only once."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def on_one_blas_thread(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Return `function`, with BLAS limited to one thread while it runs."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        # If an enclosing call or another thread holds the limit already, run without waiting.
        if not _lock.acquire(blocking=False):
            return function(*arguments, **options)
        try:
            with _libraries().limit(limits=1):
                return function(*arguments, **options)
        finally:
            _lock.release()

    return call
