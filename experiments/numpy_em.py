"""The paper's algorithms as anyone would write them in NumPy: a peer for speed and for answers."""

import numpy as np
from scipy import fft

NODES = 1024


def smoother(y, h):
    """Return the function from weights to their binned kernel estimate at the values."""
    spacing = (np.ptp(y) + 12 * h) / (NODES - 1)
    left, alpha = np.divmod((y - y.min() + 6 * h) / spacing, 1)
    left = left.astype(int)
    lags = spacing * np.minimum(np.arange(2 * NODES), np.arange(2 * NODES, 0, -1))
    taps = np.exp(-((lags / h) ** 2) / 2)
    spectrum = fft.rfft(taps / taps.sum() / spacing)

    def density(weights):
        binned = np.bincount(left, weights * (1 - alpha), NODES)
        binned += np.bincount(left + 1, weights * alpha, NODES)
        nodes = np.maximum(fft.irfft(fft.rfft(binned, 2 * NODES) * spectrum), 1e-300)
        return (1 - alpha) * nodes[left] + alpha * nodes[left + 1]

    return density


def m_step(y, weights):
    loc = weights @ y / weights.sum()
    return np.array([loc, np.sqrt(weights @ (y - loc) ** 2 / weights.sum()), weights.sum()])


def plain_em(y, w, kde, estimates, s, tol, max_iter):
    """Return loc, scale and mass, and the background's responsibilities, for shares `w`."""
    for _ in range(max_iter):
        loc, scale, mass = estimates
        if not scale > 1e-9 * np.std(y[:100]):
            return np.array([np.nan, np.nan, 0]), s
        rest = kde(w * s)
        peak = mass * np.exp(-(((y - loc) / scale) ** 2) / 2) / scale / np.sqrt(2 * np.pi)
        s = rest / (peak + rest)
        estimates, old = m_step(y, w * peak / (peak + rest)), estimates
        if np.abs(estimates - old).max() < tol:
            break
    return estimates, s


def from_kmeans(y, tol, max_iter):
    kde = smoother(y, 1.06 * y.std(ddof=1) * y.size**-0.2)
    w = np.full(y.size, 1 / y.size)
    cut = y.mean()
    while cut != (cut := (y[y <= cut].mean() + y[y > cut].mean()) / 2):
        pass
    splits = 1.0 * (y <= cut), 1.0 * (y > cut)
    return [plain_em(y, w, kde, m_step(y, w * r), 1 - r, tol, max_iter)[0] for r in splits]


def from_modes(y, tol, max_iter):
    low, high = np.quantile(y, [0.25, 0.75])
    inside = (y >= low - 6 * (high - low)) & (y <= high + 6 * (high - low))
    y = y[inside]
    w = np.full(y.size, 1 / y.size)
    per_spread = 1.06 * y.size**-0.2
    pilot = per_spread * min(y.std(ddof=1), (high - low) / 1.34)
    concentration = w @ smoother(y, pilot)(w)
    h = 1.75 * min(pilot, 1.2 * per_spread / (2 * np.sqrt(np.pi) * concentration))
    kde = smoother(y, h)

    fits, remaining, unvisited = [], inside.mean(), 1.0
    for _ in range(2):
        start = np.array([y[np.argmax(kde(w * unvisited))], 0.7 * h, 0.5])
        (loc, scale, mass), s = plain_em(y, w, kde, start, 0.5, tol, max_iter)
        fits.append(np.array([loc, scale, remaining * mass]))
        w, remaining = w * s / (w @ s), remaining * (1 - mass)
        unvisited = 1 - np.exp(-(((y - loc) / scale / 1.5) ** 2) / 2)
    return fits


def numpy_em(y, tol=3e-5, max_iter=5000, init="modes"):
    """Return loc, scale and mass of the heavier of two runs of plain EM on the values."""
    fits = {"modes": from_modes, "kmeans": from_kmeans}[init](y, tol, max_iter)
    return max(fits, key=lambda fit: fit[2])
