"""The examples of the three papers, and a field of radars."""

import functools
from importlib import resources

import numpy as np

from jdkf import _inputs
from jdkf._compile import require_fits
from jdkf.model import Model
from jdkf.network import Network
from jdkf.scenarios import toml
from jdkf.scenarios.fields import build
from jdkf.scenarios.scenario import Scenario

GRAPHS = {
    "grid": functools.partial(Network.grid, 3, 3),
    "star": functools.partial(Network.star, 9),
    "path": functools.partial(Network.path, 9),
}


def nine_nodes(graph: str = "grid", *, latency: int = 1) -> Scenario:
    """Greiff and Berntorp's example: three coordinates, and nine sensors with correlated noise.

    They draw `C` and `R` at random and do not print them, so this is another draw.

    Args:
        graph: `"grid"`, `"star"` or `"path"`.
        latency: 0 or 1.

    Examples:
        >>> import jdkf
        >>> len(jdkf.scenarios.nine_nodes("path").network.edges)
        8
    """
    if graph not in GRAPHS:
        raise ValueError(f"graph must be one of {tuple(GRAPHS)}, not {graph!r}.")
    content = resources.files("jdkf.scenarios").joinpath("nine_nodes.toml").read_bytes()
    return Scenario(build(toml.read(content)).model, GRAPHS[graph](latency=latency))


def rod(segments: int = 100, sensors: int | None = None) -> Scenario:
    """The heat rod of Noack, Sijs and Hanebeck, with insulated ends, over 60 steps.

    Each node estimates the segments from the sensor before it to the sensor after it. In the truth
    the rod is heated by 15 at its middle and cooled by 10 at 30% and 70% of its length, which the
    filters do not know.

    Args:
        segments: The length of the rod.
        sensors: The number of evenly spaced sensors. By default, one per 20 segments.

    Examples:
        >>> import jdkf
        >>> [len(part) for part in jdkf.scenarios.rod().parts]
        [30, 41, 41, 41, 31]
    """
    size = _inputs.as_count(segments, "segments", 2)
    count = max(size // 20, 1) if sensors is None else _inputs.as_count(sensors, "sensors")
    if count > size:
        raise ValueError(f"{count} sensors do not fit on {size} segments.")
    require_fits("The rod's A", (size, size), float, "Use fewer segments.")

    def segment(numerator: np.ndarray, denominator: int) -> np.ndarray:
        return -(-numerator * size // denominator) - 1

    flow = 0.17 * (np.eye(size, k=1) + np.eye(size, k=-1))
    places = segment(2 * np.arange(count) + 1, 2 * count)
    model = Model(
        A=flow + np.diag(1 - flow.sum(1)),
        Q=np.full(size, 30),
        C=list(np.eye(size)[places]),
        R=np.full(count, 0.01),
        x0=np.full(size, 300),
        P0=np.ones(size),
    )
    heat = np.bincount(segment(np.array([3, 5, 7]), 10), [-10, 15, -10], size)
    ends = [0, *places, size - 1]
    parts = [range(ends[i], ends[i + 2] + 1) for i in range(count)]
    return Scenario(model, Network.path(count), truth=model.replace(b=heat), steps=60, parts=parts)


def privacy_ring() -> Scenario:
    """The privacy paper's ring of five nodes, of which the last is curious.

    The nodes measure the position of a target that moves at a nearly constant velocity in the
    plane. The paper does not print its model, so the numbers are jdkf's own.

    Examples:
        >>> import jdkf
        >>> jdkf.scenarios.privacy_ring().attackers
        (4,)
    """
    period = 0.1
    motion = np.array([[1, period], [0, 1]])
    acceleration = [[period**3 / 3, period**2 / 2], [period**2 / 2, period]]
    model = Model(
        A=np.kron(motion, np.eye(2)),
        Q=np.kron(acceleration, np.eye(2)),
        C=[np.eye(2, 4)] * 5,
        R=[variance * np.eye(2) for variance in (0.5, 1.0, 1.5, 1.0, 0.75)],
        x0=[0, 0, 1, 1],
        P0=np.eye(4),
    )
    return Scenario(model, Network.ring(5), attackers=[4])


def tracking() -> Scenario:
    """Twenty scattered range-and-bearing sensors, and a target that crosses their field.

    The field is 100 m square. A sensor sees 25 m, to 0.5 m and 2 degrees, and is linked to those
    within 32 m. The target keeps a nearly constant velocity for 50 steps of a second, so few
    sensors see it at any time, and some never do.

    Examples:
        >>> import jdkf
        >>> scenario = jdkf.scenarios.tracking()
        >>> scenario.model.num_nodes, scenario.coordinates
        (20, ('x', 'y', 'vx', 'vy'))
    """
    cells = np.stack(np.divmod(np.arange(20), 4), 1)
    # NumPy promises that this generator's numbers never change.
    within = np.random.RandomState(0).uniform(0.15, 0.85, cells.shape)
    places = ((cells + within) * [20, 25]).round(1).tolist()
    motion = {"motion": "constant_velocity", "q": 0.002, "steps": 50}
    prior = {"x0": [25, 30, 0.6, 0.5], "P0": [4, 4, 0.01, 0.01]}
    node = {"sensor": "range_bearing", "reach": 25, "C": [], "R": [0.25, 0.0012]}
    nodes = {key: [value] * len(places) for key, value in node.items()} | {"position": places}
    return build(motion | prior | nodes | {"edges": Network.from_positions(places, 32).edges})
