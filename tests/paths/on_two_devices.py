"""Prints a trained estimate and a Hessian, on a mesh of one device for each core and on none."""

import json
import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

import jax
import jax.numpy as jnp
import numpy as np

import srcv_jax as sj

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
key = jax.random.key(0)


def results(mesh):
    sde = sj.SDE(lambda t, x, _: -x, lambda t, x, _: jnp.ones(2))
    plane = sj.Problem(sde, sj.payoffs.call(0.0), [0.0, 0.0], 1.0)
    trained = sj.estimate(key, plane, method=sj.methods.srcv(), steps=4, paths=2**13, mesh=mesh)

    def price(p):
        problem = sj.Problem(sj.models.gbm(0.0, p[1]), lambda x: x[0] ** 2, p[0], 1.0)
        return sj.estimate(key, problem, method=sj.methods.sobol(), paths=2**13, mesh=mesh).mean

    return [float(trained.mean), *np.ravel(jax.hessian(price)(np.array([1.0, 0.2]))).tolist()]


print(json.dumps([results(mesh) for mesh in (jax.make_mesh((2,), ("any",)), None)]))
