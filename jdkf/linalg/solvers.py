"""The Lyapunov and Riccati solvers, with SciPy's conventions."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.linalg import doubling


def solve_discrete_lyapunov(a: Any, q: Any, *, full_output: bool = False) -> Any:
    """Solve `a x a' - x + q = 0` for a stable `a`. Leading axes are a batch, and broadcast.

    Args:
        a: `(..., n, n)`, with every eigenvalue inside the unit circle.
        q: `(..., n, n)`.
        full_output: Return `(x, converged)` and raise nothing.

    Returns:
        `x`. If `a` is not stable this raises a `ValueError`, or gives NaN under a trace.

    Examples:
        >>> import jdkf
        >>> jdkf.linalg.solve_discrete_lyapunov(0.5, 3).round(4).tolist()
        [[4.0]]
    """
    matrices = _read(a=a, q=q)
    size = matrices["a"].shape[-1]
    _require_shapes(matrices, a=(size, size), q=(size, size))
    problem = "a has an eigenvalue on or outside the unit circle"
    return _report(*_solve(doubling.lyapunov, *matrices.values()), full_output, problem)


def solve_discrete_are(a: Any, b: Any, q: Any, r: Any, *, full_output: bool = False) -> Any:
    """Solve `a' x a - x - a' x b (r + b' x b)^-1 b' x a + q = 0` for the stabilising `x`.

    The Kalman filter's steady predicted covariance is `solve_discrete_are(A.T, C.T, Q, R)`.
    Leading axes are a batch, and broadcast. Each of `a`, `q` and `r` may be singular.

    Args:
        a: `(..., n, n)`.
        b: `(..., n, m)`.
        q: `(..., n, n)`, symmetric and positive semidefinite.
        r: `(..., m, m)`, symmetric and positive semidefinite.
        full_output: Return `(x, converged)` and raise nothing.

    Returns:
        `x`. If none is stabilising this raises a `ValueError`, or gives NaN under a trace.

    Examples:
        >>> import jdkf
        >>> jdkf.linalg.solve_discrete_are(2, 1, 0, 1).round(4).tolist()
        [[3.0]]
    """
    matrices = _read(a=a, b=b, q=q, r=r)
    n, m = matrices["a"].shape[-1], matrices["b"].shape[-1]
    _require_shapes(matrices, a=(n, n), b=(n, m), q=(n, n), r=(m, m))
    for name in "qr":
        matrices[name] = _inputs.checked_covariance(matrices[name], name)
    problem = (
        "b cannot move an unstable mode of a, q does not see a mode on the unit circle, "
        "or r + b' x b is singular"
    )
    return _report(*_solve(doubling.riccati, *matrices.values()), full_output, problem)


def _read(**values: Any) -> dict[str, Any]:
    dtype = _inputs.float_dtype(values.values())
    matrices = {}
    for name, value in values.items():
        array = _inputs.as_array(value, name).astype(dtype)
        matrices[name] = array if array.ndim > 1 else array.reshape(-1, 1)
    return matrices


def _require_shapes(matrices: dict[str, Any], **shapes: tuple[int, int]) -> None:
    for name, shape in shapes.items():
        if matrices[name].shape[-2:] != shape or 0 in shape:
            raise ValueError(
                f"{name} has shape {matrices[name].shape}, but its last two axes must be {shape}, "
                "and not empty."
            )
    batches = {name: matrix.shape[:-2] for name, matrix in matrices.items()}
    try:
        np.broadcast_shapes(*batches.values())
    except ValueError:
        raise ValueError(f"The leading axes do not broadcast: {batches}.") from None


@compiled
def _solve(solver: Callable[..., Array], *matrices: Array) -> tuple[Array, Array]:
    batch = jnp.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    spread = (jnp.broadcast_to(matrix, batch + matrix.shape[-2:]) for matrix in matrices)
    x = solver(*(jnp.moveaxis(matrix, (-2, -1), (0, 1)) for matrix in spread))
    return jnp.moveaxis(x, (0, 1), (-2, -1)), jnp.isfinite(x).all((0, 1))


def _report(x: Array, converged: Array, full_output: bool, problem: str) -> Any:
    if full_output:
        return x, converged
    if not _inputs.is_traced(converged) and not np.asarray(converged).all():
        where = f" at index {np.argwhere(~np.asarray(converged))[0].tolist()}" * (x.ndim > 2)
        raise ValueError(f"No stabilising solution exists in {x.dtype}{where}: {problem}.")
    return x
