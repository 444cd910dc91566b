"""The entry points under settings of JAX's that the rest of the suite does not use."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import common
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from checking import assert_near
from jax.experimental.xla_metadata import set_xla_metadata

import srcv_jax as sj
from srcv_jax._running import workers
from srcv_jax._tracing import compiling, modes
from srcv_jax._tracing.program import trace

enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64
# Each context gives its setting a value that the suite does not have.
CONTEXTS = {
    "x64": lambda: enable_x64(not jax.config.jax_enable_x64),
    "device": lambda: jax.default_device(jax.devices()[0]),
    "matmul": lambda: jax.default_matmul_precision("bfloat16"),
    "rank": lambda: jax.numpy_rank_promotion("warn"),
    "dtype": lambda: jax.numpy_dtype_promotion("standard"),
    "prng": lambda: jax.default_prng_impl("rbg"),
    "nans": lambda: jax.debug_nans(True),
    "jit": jax.disable_jit,
    "transfers": lambda: jax.transfer_guard_device_to_device("log"),
}


@pytest.mark.smoke
def test_without_jit(key):
    def run(spot):
        return sj.estimate(key, common.black_scholes(spot=spot), steps=1, paths=4000)

    with jax.disable_jit():
        found, delta = run(100.0), jax.grad(lambda spot: run(spot).mean)(100.0)
        solution = sj.solve(key, common.black_scholes(), atol=0.05)
        greeks = sj.greeks(key, common.black_scholes(), steps=1, paths=2**13)
    assert_near(found, truth.call())
    assert found.mean == run(100.0).mean
    assert delta == jax.grad(lambda spot: run(spot).mean)(100.0)
    assert solution.converged and abs(solution.mean - truth.call()) < 3 * solution.error
    assert abs(greeks["x0"].value - jax.grad(truth.call)(100.0)) < 6 * greeks["x0"].stderr


@pytest.mark.smoke
@pytest.mark.parametrize("name", CONTEXTS)
def test_a_setting_reaches_the_workers_and_then_leaves_them(two_threads, name):
    def seen():
        barrier = threading.Barrier(2, timeout=20)
        return workers.run_all(lambda _: (barrier.wait(), jax.config.values)[1], range(2), None)

    outside = jax.config.values
    with CONTEXTS[name]():
        assert seen() == [jax.config.values] * 2 != [outside] * 2
    assert seen() == [outside] * 2


@pytest.mark.smoke
@pytest.mark.parametrize("name", [*CONTEXTS, "metadata"])
def test_nothing_cached_is_reused_under_another_setting(name):
    x = np.ones(2, np.float32)
    function = trace(jnp.sort, x)

    def look_up():
        modes.has_gradient(function, x)
        return compiling.ahead_of_time(jnp.negative, x), modes._applies.cache_info().misses

    modes._applies.cache_clear()
    program, misses = look_up()
    with jax.log_compiles():
        assert look_up() == (program, misses)
    with CONTEXTS.get(name, lambda: set_xla_metadata(a="b"))():
        assert look_up()[0] is not program and look_up()[1] == misses + 1
    assert look_up()[0] is program


@pytest.mark.smoke
def test_a_precision_that_is_set_for_the_caller_alone(key, float32, two_threads):
    def build(params):
        return common.black_scholes(**params)

    with enable_x64(True):
        fitted = sj.calibrate(key, build, {"spot": 90.0}, [truth.call()], paths=2**15)
        method = sj.methods.srcv(sj.bases.polynomial(1))
        solution = sj.solve(key, common.black_scholes(), atol=0.5, method=method, max_seconds=None)
    assert fitted.params["spot"] == pytest.approx(100, abs=0.1)
    assert abs(solution.mean - truth.call()) < 3 * solution.error


@pytest.mark.smoke
def test_inside_set_mesh():
    folder = Path(__file__).parent
    script = [sys.executable, "-W", "error", folder / "paths/inside_set_mesh.py"]
    subprocess.run(script, check=True, env=os.environ | {"PYTHONPATH": str(folder.parent)})


def test_a_warning_points_at_the_callers_line(key):
    problem = common.black_scholes()
    with pytest.warns(RuntimeWarning, match="max_paths") as caught:
        sj.solve(key, problem, atol=1e-9, max_paths=1)
    assert [warning.filename for warning in caught] == [__file__]
