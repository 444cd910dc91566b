import os
import tempfile

import jax
import pytest

# Compilation is most of the suite's time, so its workers, scripts and notebooks share a cache.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_enable_x64", True)


def pytest_unconfigure():
    if "_cache" in globals():
        _cache.cleanup()


@pytest.fixture
def key():
    """Statistical tolerances hold for any seed; set SEED to try another."""
    return jax.random.key(int(os.environ.get("SEED", 0)))


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
