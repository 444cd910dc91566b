"""Two settings for the suite.

By default it is exacting and quick to compile: float64, strict promotion, XLA's optimiser off.
With `--as-shipped` it runs the tests marked `core` in JAX's own defaults, as users do.
"""

import gc
import os
import tempfile

import jax
import numpy as np
import pytest

SEED = int(os.environ.get("SEED", 0))
OPTIMISED_PROGRAMS = {}


def pytest_addoption(parser):
    parser.addoption("--as-shipped", action="store_true", help="float32, with XLA's optimiser on")


def pytest_configure(config):
    # Compilation is most of the suite's time, so the workers, scripts and notebooks share a cache.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    # Tracing is next. It makes many objects and frees few, and notes where each line came from.
    gc.set_threshold(200_000, 20, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
    if config.getoption("--as-shipped"):
        config.option.markexpr = config.option.markexpr or "core"
        return
    # These settings cut it fourfold. An unknown flag is fatal, and later versions lack the last.
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "true"
    jax.config.update("jax_disable_most_optimizations", True)
    flags = ["--xla_cpu_parallel_codegen_split_count=1"]
    flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_sessionfinish():
    # Pytest collects garbage five more times as it exits, and JAX's caches make each slow.
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def optimiser(request, monkeypatch):
    """Turns XLA's optimiser on for a test that is marked `many_paths`, which then ends sooner."""
    before = jax.config.read("jax_disable_most_optimizations")
    if before and request.node.get_closest_marker("many_paths"):
        monkeypatch.setattr("srcv_jax._tracing.compiling._programs", OPTIMISED_PROGRAMS)
        jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def key():
    """Statistical tolerances hold for any seed; set SEED to try another."""
    return jax.random.key(SEED)


@pytest.fixture
def rng():
    """A generator of the test's own, so that its data do not depend on the order of the tests."""
    return np.random.default_rng(SEED)


@pytest.fixture
def float32():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture
def two_threads(monkeypatch):
    """The package runs two worker threads, however many cores the machine has."""
    monkeypatch.setattr("srcv_jax._running.workers.count", lambda mesh: 2)


@pytest.fixture(params=["autodiff", "bumps"])
def either_way(request, monkeypatch):
    """Runs a test of `greeks` twice: as it is, and with finite differences for every entry."""
    if request.param == "bumps":
        checked = "srcv_jax._sensitivities.autodiff.differentiator.Differentiator.checked"
        monkeypatch.setattr(checked, lambda *_: None)
