"""The Lyapunov and Riccati solvers, with SciPy's conventions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.linalg import doubling
from jdkf.linalg.riccati import Equation, riccati


def solve_discrete_lyapunov(a: Any, q: Any, *, full_output: bool = False) -> Any:
    """Solve `a x a' - x + q = 0` for a stable `a`. Leading axes are a batch, and broadcast.

    Args:
        a: `(..., n, n)`, with every eigenvalue inside the unit circle.
        q: `(..., n, n)`.
        full_output: Return `(x, converged)` and raise nothing.

    Returns:
        `x`. If `a` is not stable, or `x` cannot be found accurately in its dtype, this raises a
        `ValueError`, or gives NaN under a trace.

    Examples:
        >>> import jdkf
        >>> jdkf.linalg.solve_discrete_lyapunov(0.5, 3).round(4).tolist()
        [[4.0]]
    """
    matrices = _read(a=a, q=q)
    size = matrices["a"].shape[-1]
    _require_shapes(matrices, a=(size, size), q=(size, size))
    return _report(*_solve(doubling.lyapunov, matrices), full_output, _lyapunov_fault, matrices)


def solve_discrete_are(
    a: Any, b: Any, q: Any, r: Any, e: Any = None, s: Any = None, *, full_output: bool = False
) -> Any:
    """Solve `a' x a - e' x e - (a' x b + s) (r + b' x b)^-1 (b' x a + s') + q = 0`.

    The Kalman filter's steady predicted covariance is `solve_discrete_are(A.T, C.T, Q, R)`, and
    `s` is the covariance of the process noise with that of the measurement before it.
    Leading axes are a batch, and broadcast. Each of `a`, `q` and `r` may be singular.

    Args:
        a: `(..., n, n)`.
        b: `(..., n, m)`.
        q: `(..., n, n)`, symmetric and positive semidefinite.
        r: `(..., m, m)`, symmetric and positive semidefinite.
        e: `(..., n, n)`, not singular. The identity by default.
        s: `(..., n, m)`. Zero by default.
        full_output: Return `(x, converged)` and raise nothing.

    Returns:
        The stabilising `x`. If there is none, or it cannot be found accurately in its dtype, this
        raises a `ValueError`, or gives NaN under a trace.

    Examples:
        >>> import jdkf
        >>> jdkf.linalg.solve_discrete_are(2, 1, 0, 1).round(4).tolist()
        [[3.0]]
    """
    given = {name: value for name, value in {"e": e, "s": s}.items() if value is not None}
    matrices = _read(a=a, b=b, q=q, r=r, **given)
    n, m = matrices["a"].shape[-1], matrices["b"].shape[-1]
    _require_shapes(matrices, a=(n, n), b=(n, m), q=(n, n), r=(m, m), e=(n, n), s=(n, m))
    for name in "qr":
        matrices[name] = _inputs.checked_covariance(matrices[name], name)
    return _report(*_solve(_riccati, matrices), full_output, _riccati_fault, matrices)


def _riccati(**matrices: Array) -> Array:
    return riccati(Equation(**matrices))


def _read(**values: Any) -> dict[str, Any]:
    dtype = _inputs.float_dtype(values.values())
    matrices = {}
    for name, value in values.items():
        array = _inputs.as_array(value, name).astype(dtype)
        matrices[name] = array if array.ndim > 1 else array.reshape(-1, 1)
    return matrices


def _require_shapes(matrices: dict[str, Any], **shapes: tuple[int, int]) -> None:
    for name, matrix in matrices.items():
        if matrix.shape[-2:] != (shape := shapes[name]) or 0 in shape:
            raise ValueError(
                f"{name} has shape {matrix.shape}, but its last two axes must be {shape}, "
                "and not empty."
            )
    batches = {name: matrix.shape[:-2] for name, matrix in matrices.items()}
    try:
        np.broadcast_shapes(*batches.values())
    except ValueError:
        raise ValueError(f"The leading axes do not broadcast: {batches}.") from None


@compiled
def _solve(solver: Callable[..., Array], matrices: dict[str, Array]) -> tuple[Array, Array]:
    batch = jnp.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices.values()))
    spread = jax.tree.map(
        lambda matrix: jnp.broadcast_to(matrix, batch + matrix.shape[-2:]), matrices
    )
    x = solver(**jax.tree.map(doubling.batch_last, spread))
    return doubling.batch_first(x), jnp.isfinite(x).all((0, 1))


def _report(
    x: Array,
    converged: Array,
    full_output: bool,
    fault: Callable[..., tuple[bool, str]],
    matrices: dict[str, Any],
) -> Any:
    if full_output:
        return x, converged
    if _inputs.is_traced(converged) or np.asarray(converged).all():
        return x
    index = np.argwhere(~np.asarray(converged))[0].tolist()
    member = {
        name: np.broadcast_to(np.asarray(matrix, float), x.shape[:-2] + matrix.shape[-2:])[
            tuple(index)
        ]
        for name, matrix in matrices.items()
    }
    certain, cause = fault(**member)
    where = f" at index {index}" * (x.ndim > 2)
    if certain:
        raise ValueError(f"No stabilising solution exists{where}: {cause}.")
    cure = " Try float64, with jax_enable_x64." * (x.dtype != np.float64)
    raise ValueError(f"No stabilising solution was found in {x.dtype}{where}: {cause}.{cure}")


def _lyapunov_fault(a: np.ndarray, q: np.ndarray) -> tuple[bool, str]:
    """Whether it is certain that there is no solution, and the cause."""
    radius, error = max(
        ((abs(mode.value), mode.error) for mode in _modes(a)), key=lambda pair: pair[0] - pair[1]
    )
    if radius - error >= 1:
        return True, f"a has an eigenvalue of modulus {radius:.7g}, which is not below 1"
    return False, (
        f"the eigenvalues of a reach a modulus of about {abs(np.linalg.eigvals(a)).max():.9g}, and "
        "either rounding can move them to the unit circle or x is out of range"
    )


def _riccati_fault(
    a: np.ndarray, b: np.ndarray, q: np.ndarray, r: np.ndarray, e: Any = None, s: Any = None
) -> tuple[bool, str]:
    """As `_lyapunov_fault`."""

    def annuls(vector: np.ndarray, matrix: np.ndarray) -> bool:
        return bool((abs(vector @ matrix) <= 1e-14 * (abs(vector) @ abs(matrix))).all())

    if e is not None:
        if np.linalg.slogdet(e)[0] == 0:
            raise ValueError("e must be invertible, but it is singular.")
        a, b = np.linalg.solve(e, a), np.linalg.solve(e, b)
    for value, error, left, right in _modes(a):
        if abs(value) - error >= 1 and annuls(left, b):
            return True, f"b cannot move a mode of modulus {abs(value):.7g}"
        if (
            abs(abs(value) - 1) + error < 1e-14
            and annuls(right, q)
            and (s is None or annuls(right, s))
        ):
            return True, "q does not see a mode on the unit circle"
    return False, (
        "either there is none, r + b' x b is singular, or the closed loop is within rounding of "
        "being unstable"
    )


class _Mode(NamedTuple):
    value: complex
    error: float
    left: np.ndarray
    right: np.ndarray


def _modes(a: np.ndarray) -> list[_Mode]:
    """The eigenvalues, each with an estimate of its error, and their vectors."""
    values, lefts, rights = scipy.linalg.eig(a, left=True)
    modes = []
    for value, left, right in zip(values, lefts.conj().T, rights.T, strict=True):
        rounding = np.finfo(float).eps * abs(left) @ abs(a - np.diag(np.diag(a))) @ abs(right)
        error = 8 * rounding / max(abs(left @ right), np.finfo(float).tiny)
        modes.append(_Mode(value, 0 if value in np.diag(a) else error, left, right))
    return modes
