"""How much variance the controls remove."""

import common
import jax.numpy as jnp
import pytest

import srcv_jax as sj

SMC, EULER = sj.methods.smc(), sj.schemes.weak_euler()


@pytest.mark.many_paths
def test_gbm_1d_is_exact(key):
    found = sj.estimate(key, sj.examples.gbm_1d(), train_paths=1e5, paths=1e6, **common.PAPER)
    assert found.mean == pytest.approx((0.99**2 + 0.16) ** 100, rel=1e-9)
    assert found.variance < 1e-6


@pytest.mark.parametrize(
    ("problem", "gain"), [(common.black_scholes(), 5000), (common.heston(), 1000)]
)
@pytest.mark.core
def test_the_default_method_cuts_the_variance(key, problem, gain):
    found = sj.estimate(key, problem, scheme=EULER, steps=50, train_paths=2e4, paths=2e4)
    assert found.plain_variance > gain * found.variance


def test_units_do_not_matter(key):
    runs = [
        sj.estimate(
            key,
            common.black_scholes(sj.payoffs.call(spot), spot),
            scheme=EULER,
            steps=50,
            train_paths=2e4,
            paths=2e4,
        )
        for spot in (1.0, 5000.0)
    ]
    assert runs[1].variance / 5000**2 == pytest.approx(float(runs[0].variance), rel=0.01)


def test_fifty_assets(key):
    found = sj.estimate(key, common.basket(50), train_paths=2000, paths=2000)
    assert found.plain_variance > 50 * found.variance


def test_a_control_that_hurts_is_scaled_down(key):
    # Nothing smooth can follow this payoff, and 30 paths overfit it.
    problem = common.black_scholes(lambda x: jnp.sin(40 * x[0]))
    found = sj.estimate(
        key, problem, scheme=sj.schemes.gaussian(EULER), steps=8, train_paths=30, paths=8000
    )
    assert found.variance < 1.1 * found.plain_variance
