"""Lyapunov and Riccati equations in 120 decimal digits, and matrices that make them hard."""

import decimal

import numpy as np
import scipy.linalg
import scipy.signal

DIGITS = decimal.Context(prec=120, Emax=10**17, Emin=-(10**17))


def exact(x):
    return np.vectorize(lambda entry: decimal.Decimal(float(entry)), otypes=[object])(x)


def _solve(a, b):
    both = np.concatenate([a, b], axis=1)
    for i in range(len(a)):
        pivot = i + np.argmax(abs(both[i:, i]))
        both[[i, pivot]] = both[[pivot, i]]
        row = both[i] / both[i, i]
        both = both - np.outer(both[:, i], row)
        both[i] = row
    return both[:, len(a) :]


def lyapunov(a, q=None, *, root=None):
    """`x = a x a' + q`, or `None` if `a` is not stable."""
    with decimal.localcontext(DIGITS):
        a, x = exact(a), exact(q) if root is None else exact(root) @ exact(root).T
        for _ in range(56):
            a, x = a @ a, x + a @ x @ a.T
            if abs(a).max() < 1e-60:
                return x.astype(float)


def riccati(a, b, q, r, e=None, s=None):
    """SciPy's equation, for a positive definite `r` and a `q` that sees every unstable mode."""
    s = np.zeros_like(b) if s is None else s
    with decimal.localcontext(DIGITS):
        a, b, q, r, s, one = map(exact, (a, b, q, r, s, np.eye(len(a))))
        undo = one if e is None else _solve(exact(e), one)
        a, h = (a - b @ _solve(r, s.T)) @ undo, undo.T @ (q - s @ _solve(r, s.T)) @ undo
        g = b @ _solve(r, b.T)
        for _ in range(56):
            w = _solve(one + g @ h, one)
            a, g, h = a @ w @ a, g + a @ w @ g @ a.T, h + a.T @ h @ w @ a
            if abs(a).max() < 1e-60:
                return h.astype(float)


def error(found, right):
    """The largest error of an entry, in units of the two coordinates' deviations."""
    deviations = np.sqrt(np.abs(np.diag(right)))
    deviations = np.where(deviations > 0, deviations, deviations.max())
    return (np.abs(np.asarray(found, float) - right) / np.outer(deviations, deviations)).max()


def hard_matrices(rng, size=6):
    """Stable matrices by name, before rounding."""

    def turned(a):
        basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
        return basis @ a @ basis.T

    def padded(polynomial):
        return scipy.linalg.companion(np.r_[polynomial, np.zeros(size + 1 - len(polynomial))])

    pole, slow = 1 - 10 ** rng.uniform(-2, -0.5), 1 - 10 ** rng.uniform(-4, -2)
    cutoff, order = 10 ** rng.uniform(-1.8, -0.7), rng.integers(3, size + 1)
    plain = rng.normal(size=(size, size))
    plain /= abs(np.linalg.eigvals(plain)).max()
    chain = pole * np.eye(size) + 0.1 * np.eye(size, k=1)
    upper = np.triu(rng.normal(size=(size, size)), 1) * 10 ** rng.uniform(0, 1.3)
    return {
        "plain": 0.9 * plain,
        "slow": slow * plain,
        "slow under fast": turned(np.diag([slow, *rng.uniform(-0.5, 0.5, size - 1)])),
        "Butterworth": padded(scipy.signal.butter(order, cutoff)[1]),
        "Chebyshev": padded(scipy.signal.cheby1(order, 1, cutoff)[1]).T,
        "band-pass": padded(scipy.signal.butter(size // 2, [0.2, 0.2 + cutoff / 3], "band")[1]),
        "repeated poles": padded(np.poly([pole] * (order - 1))),
        "seasonal": padded([1, 0, 0, -2 * slow, 0, 0, slow**2]),
        "chain": chain,
        "turned chain": turned(chain),
        "turned triangle": turned(upper + np.diag(rng.uniform(-0.9, 0.9, size))),
        "nilpotent": turned(upper),
    }
