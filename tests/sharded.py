"""Prints a Monte Carlo result: `sharded.py` on all local devices, or `sharded.py PORT RANK`."""

import json
import sys

import jax

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)

import jdkf  # noqa: E402

model = jdkf.Model(A=0.9, Q=1, C=[1, 2], R=[1, 1], x0=0, P0=1)
lossy = jdkf.WeightedFilter(jdkf.Network.path(2, loss=0.3), [0.5, 0.3], {(0, 1): 0.5})
mesh = jax.make_mesh((jax.device_count(),), ("any",))
result = {"devices": mesh.size}
for name, option in {"sharded": mesh, "plain": None}.items():
    both = jdkf.monte_carlo(
        [jdkf.LocalFilter(), lossy], model, 3, 9001, jax.random.key(0), mesh=option
    )
    result[name] = [each.mse.tolist() for each in both]


def under_jit(model):
    return jdkf.monte_carlo(jdkf.LocalFilter(), model, 3, 9001, jax.random.key(0), mesh=mesh).mse


result["under_jit"] = jax.jit(under_jit)(model).tolist()
print(json.dumps(result))
