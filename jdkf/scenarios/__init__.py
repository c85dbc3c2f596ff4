"""Built-in cases. `jdkf.load_scenario` also takes their names."""

from jdkf.scenarios.builtin import nine_nodes, privacy_ring, rod, tracking

__all__ = ["nine_nodes", "privacy_ring", "rod", "tracking"]
