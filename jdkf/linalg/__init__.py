"""Linear algebra for estimation. Only the two solvers are public."""

from jdkf.linalg.solvers import solve_discrete_are, solve_discrete_lyapunov

__all__ = ["solve_discrete_are", "solve_discrete_lyapunov"]
