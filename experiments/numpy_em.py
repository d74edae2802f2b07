"""Algorithm 1 as anyone would write it in NumPy: a peer for speed and for answers."""

import numpy as np
from scipy import fft


def numpy_em(y: np.ndarray, tol: float = 3e-5, max_iter: int = 5000) -> np.ndarray:
    """loc, scale and mass by plain EM on the values, from both k-means starts, on 1024 nodes."""
    h, size = 1.06 * y.std(ddof=1) * y.size**-0.2, 1024
    spacing = (np.ptp(y) + 12 * h) / (size - 1)
    left, alpha = np.divmod((y - y.min() + 6 * h) / spacing, 1)
    left, lags = (
        left.astype(int),
        spacing * np.minimum(*np.abs([np.r_[: 2 * size], np.r_[2 * size : 0 : -1]])),
    )
    taps = np.exp(-((lags / h) ** 2) / 2)
    spectrum, cut, fits = fft.rfft(taps / taps.sum() / spacing), y.mean(), []
    while cut != (cut := (y[y <= cut].mean() + y[y > cut].mean()) / 2):
        pass
    for r in 1.0 * (y <= cut), 1.0 * (y > cut):
        s, old = 1 - r, np.inf
        for _ in range(max_iter):
            loc = r @ y / r.sum()
            new = np.array([loc, np.sqrt(r @ (y - loc) ** 2 / r.sum()), r.mean()])
            if not new[1] > 1e-9 * h or np.abs(new - old).max() < tol:
                break
            binned = np.bincount(left, s * (1 - alpha), size) + np.bincount(
                left + 1, s * alpha, size
            )
            nodes = np.maximum(fft.irfft(fft.rfft(binned / y.size, 2 * size) * spectrum), 1e-300)
            rest = (1 - alpha) * nodes[left] + alpha * nodes[left + 1]
            peak = new[2] * np.exp(-(((y - loc) / new[1]) ** 2) / 2) / new[1] / np.sqrt(2 * np.pi)
            r, s, old = peak / (peak + rest), rest / (peak + rest), new
        fits.append(new if new[1] > 1e-9 * h else np.array([np.nan, np.nan, 0]))
    return max(fits, key=lambda fit: fit[2])
