import os
import tempfile

import jax
import pytest

# Compilation is most of the suite's time. These flags cut it fourfold, and the workers, scripts and
# notebooks share a cache. An unknown flag is fatal, so the second is kept to the JAX that has it.
_flags = ["--xla_backend_optimization_level=0"]
_flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", " ".join(_flags))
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
