"""Prints results on meshes of several sizes. With arguments, it is one of two processes."""

import json
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    sizes = [2]
else:
    jax.config.update("jax_num_cpu_devices", 8)
    sizes = [0, 8]

import srcv_jax as sj  # noqa: E402

key = jax.random.key(0)


def problem(vol):
    return sj.Problem(sj.models.gbm(0.05, vol), sj.payoffs.call(100.0), 100.0, 1.0)


def results(size):
    mesh = jax.make_mesh((size,), ("any",), devices=jax.devices()[:size]) if size else None
    method = sj.methods.srcv(sj.bases.polynomial(2), "simplified")

    def price(vol):
        sizes = {"steps": 3, "train_paths": 1001, "paths": 20_001}
        return sj.estimate(key, problem(vol), method=method, mesh=mesh, **sizes).mean

    sobol = sj.estimate(key, problem(0.2), method=sj.methods.sobol(), paths=20_001, mesh=mesh)
    merton = sj.models.merton(0.05, 0.2, 1.0, -0.1, 0.2)
    asian = sj.Problem(merton, sj.payoffs.asian(100.0, [0.5, 1.0]), 100.0, 1.0)
    solution = sj.solve(key, asian, atol=0.03, mesh=mesh, max_seconds=1e4)
    numbers = *jax.value_and_grad(price)(np.float64(0.2)), sobol.mean
    return [*map(float, numbers), solution.mean, solution.paths]


print(json.dumps([results(size) for size in sizes]))
