"""The codes that say how a fit ended, each with its remedy, and the warnings that report them.

The manual explains them in docs/guide.md, under "Reading a result".
"""

import contextlib
import contextvars
import enum
import inspect
import os
import warnings
from collections.abc import Iterator


class Status(enum.IntEnum):
    """The codes in `Fit.status` and `Peaks.status`.

    >>> from jaxpeak import Status
    >>> Status(1).name
    'MAX_ITER'
    """

    CONVERGED = 0
    MAX_ITER = 1
    COLLAPSED = 2
    BAD_INPUT = 3
    NO_PEAK = 4
    AMBIGUOUS = 5
    SPIKE = 6
    CROWDED = 7

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]


class FitWarning(UserWarning):
    """Values were left out, a fit has a status other than `CONVERGED`, or it will take long."""


# This is true while the present thread is inside `held_warnings`.
_held = contextvars.ContextVar("held", default=False)


@contextlib.contextmanager
def held_warnings() -> Iterator[None]:
    """Silence `warn` in this thread alone, for a caller that sums the warnings up."""
    token = _held.set(True)
    try:
        yield
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's line."""
    if _held.get():
        return
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = inspect.currentframe()
    # Count the stack frames inside this package, to find the first one that is the user's.
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        depth = depth + 1
    warnings.warn(message, FitWarning, stacklevel=depth)


_MESSAGES = {
    Status.CONVERGED: "The fit converged.",
    Status.MAX_ITER: (
        "The fit ran out of iterations. Raise max_iter, loosen tol or, with an optax optimiser, "
        "change its learning rate."
    ),
    Status.COLLAPSED: (
        "The peak collapsed: it lost its width or its data, or left the finite numbers. Look for "
        "ties or very coarse rounding, and check that the family suits the data."
    ),
    Status.BAD_INPUT: (
        "The input cannot be fitted: too few usable values, all values equal, negative or "
        "non-finite weights, or an option out of range. Fit this sample outside jit and vmap for "
        "the exact cause."
    ),
    Status.NO_PEAK: (
        "No peak stands out from the background, or none where near= asked for one, so these "
        "figures describe only the best candidate. Plot the data before you use them."
    ),
    Status.AMBIGUOUS: (
        "Another peak is nearly as heavy, a heavier broad one lies under this one, or this one is "
        "only the shoulder of a taller one. Choose with near=, or get both from fit_peaks."
    ),
    Status.SPIKE: (
        "Repeats of a single value (a detection limit or a missing-value code?), or values that "
        "the family cannot produce, outweigh the peak or distort it. Remove them if they are not "
        "measurements, or fit another family."
    ),
    # A slot is one of the `max_peaks` places in the result of `fit_peaks`.
    Status.CROWDED: (
        "Every slot holds a peak, so there may be more. Raise max_peaks, or give n_peaks."
    ),
}
