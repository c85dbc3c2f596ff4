"""What can be known before a search for stable gains. It works on concrete values, in float64."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from jdkf import _inputs
from jdkf.filters.weighted.arrays import typical_variances
from jdkf.model import Model
from jdkf.network import Network


def require_possible(model: Model, network: Network, missing: object, size: int | None) -> None:
    """Raise a `ValueError` if no filter with fixed gains can be stable."""
    if _inputs.in_trace(model, network, missing):
        return
    units = np.sqrt(np.asarray(typical_variances(model), float))
    A = np.asarray(model.A, float) * units / units[:, None]
    rounding = 8 * len(A) * float(np.finfo(model.dtype).eps)
    if np.abs(np.linalg.eigvals(A)).max() < 1 - rounding:
        return
    gone = np.zeros(model.measurement_size) if missing is None else np.asarray(missing, float)
    C = np.where(gone[:, None] < 1, np.asarray(model.C.stacked, float) * units, 0)
    loss = np.zeros(len(network.links)) if network.loss is None else np.asarray(network.loss, float)
    senders, receivers = network.links[loss < 1].T
    nodes, owner = network.num_nodes, model.rows.owner

    # Whatever reaches a group of nodes that hears from no other reaches every node after it.
    entries = (np.ones(len(senders)), (senders, receivers))
    graph = scipy.sparse.csr_array(entries, shape=(nodes, nodes))
    count, groups = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    fed = groups[receivers[groups[senders] != groups[receivers]]]
    for group in np.setdiff1d(np.arange(count), fed):
        if growth := _growth(_unseen(A, C[groups[owner] == group], rounding), rounding):
            raise ValueError(
                f"No filter is stable at {_name(np.flatnonzero(groups == group))}: a mode of A "
                f"that does not decay (|eigenvalue| = {growth:.4g}) is seen by no sensor that "
                "reaches there. Add a sensor or a link."
                + " Other nodes may be cut off too."
                * (count > 1)
            )
    if size is None and not loss.any():
        return
    silence = np.ones(nodes)
    np.multiply.at(silence, network.links[:, 1], loss)
    heard, starts = np.bincount(receivers, minlength=nodes), model.rows.starts
    for node in range(nodes):
        hidden = _unseen(A, C[starts[node] : starts[node + 1]], rounding)
        growth = _growth(hidden, rounding)
        if growth**2 * silence[node] >= 1:
            raise ValueError(
                f"No filter is stable at node {node}: it hears nothing with probability "
                f"{silence[node]:.3g}, and a mode that it cannot see multiplies a variance by "
                f"{growth**2:.3g} in each step. Lower the loss, or add a link."
            )
        if size is not None and (needed := _multiplicity(hidden, rounding)) > size * heard[node]:
            raise ValueError(
                f"No fixed gains are stable at node {node} with message_size={size}: it hears "
                f"{size * heard[node]} numbers a step, and cannot see {needed} independent modes "
                "with one eigenvalue that does not decay. Raise message_size, or add a link."
            )


def least_settling_steps(model: Model) -> float:
    """About how long even the central filter takes to forget its start, or 0 under a trace.

    It is endless if a mode on the unit circle gets no noise, since its gain then only fades.
    """
    if _inputs.in_trace(model):
        return 0
    units = np.sqrt(np.asarray(typical_variances(model), float))
    A, C = np.asarray(model.A, float) * units / units[:, None], np.asarray(model.C.stacked) * units
    noise = np.maximum(model.noise_variances()[0], 1e-12 * (C**2).sum(1) + 1e-300)
    C = np.asarray(np.linalg.qr(C / np.sqrt(noise)[:, None], mode="r"))
    Q, R = np.asarray(model.Q, float) / np.outer(units, units), np.eye(len(C))
    try:
        P = scipy.linalg.solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, R)
    except ValueError:
        return math.inf
    loop = A - A @ P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C)
    decay = 1 - np.abs(np.linalg.eigvals(loop)).max()
    return -0.5 * math.log(np.finfo(model.dtype).eps) / decay if decay > 0 else math.inf


def _name(nodes: np.ndarray) -> str:
    more = f" and {len(nodes) - 8} more" * (len(nodes) > 8)
    return f"nodes {nodes[:8].tolist()}{more}"


def _unseen(A: np.ndarray, C: np.ndarray, rounding: float) -> np.ndarray:
    """`A` on the largest invariant subspace that `C` does not see."""
    lengths = np.linalg.norm(C, axis=1)
    rows = np.linalg.qr(C[lengths > 0] / lengths[lengths > 0, None], mode="r")
    basis = scipy.linalg.null_space(rows, rounding) if len(rows) else np.eye(len(A))
    while basis.size:
        _, leaks, directions = np.linalg.svd(A @ basis - basis @ (basis.T @ A @ basis))
        stays = leaks <= rounding * np.linalg.norm(A, 2)
        if stays.all():
            break
        basis = basis @ directions[stays].T
    return basis.T @ A @ basis


def _growth(A: np.ndarray, rounding: float) -> float:
    """The spectral radius, or zero if everything decays."""
    radius = float(np.abs(np.linalg.eigvals(A)).max(initial=0))
    return radius if radius >= 1 - rounding else 0


def _multiplicity(A: np.ndarray, rounding: float) -> int:
    """The most independent eigenvectors of one eigenvalue that does not decay."""
    lasting = [value for value in (1, *np.linalg.eigvals(A)) if abs(value) >= 1 - rounding]
    spectra = (np.linalg.svd(A - value * np.eye(len(A)), compute_uv=False) for value in lasting)
    return max(int((values <= rounding * np.abs(A).max(initial=0)).sum()) for values in spectra)
