"""The feature that docs/architecture.md adds in one file works through the whole pipeline."""

import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srcv_jax as sj
from srcv_jax._problem.lowering import lower
from srcv_jax._solving.growth import largest_payment_near

PAGE = (Path(__file__).parents[1] / "docs/architecture.md").read_text("utf-8")
KAPPA, THETA, VOL, MATURITY = 0.5, 0.04, 0.02, 5.0
DURATION = (1 - np.exp(-KAPPA * MATURITY)) / KAPPA


def vasicek_bond(rate):
    drift = (THETA - VOL**2 / (2 * KAPPA**2)) * (DURATION - MATURITY)
    return np.exp(drift - VOL**2 * DURATION**2 / (4 * KAPPA) - DURATION * rate)


@pytest.fixture(scope="module")
def bond():
    code, names = re.search(r"```python\n(import dataclasses.*?)print", PAGE, re.S)[1], {}
    exec(code, names)
    return names["bond"]


def test_solve_bounds_its_bias(key, bond):
    found = sj.solve(key, bond, rtol=1e-4)
    assert found.converged and found.steps > 1
    assert abs(found.mean - vasicek_bond(0.03)) < 2.5 * found.error


def test_estimate_is_differentiable_through_it(key, bond):
    def price(rate):
        problem = dataclasses.replace(bond, x0=rate)
        return sj.estimate(key, problem, method=sj.methods.sobol(), steps=64, paths=4096).mean

    # The trapezoid rule is out by about (κ Δt)² / 12, which is 1.3e-4 of the integral.
    slope = jax.jit(jax.grad(price))(jnp.asarray(0.03))
    assert slope == pytest.approx(-DURATION * vasicek_bond(0.03), rel=1e-3)


def test_greeks_sees_it(key, bond):
    delta = sj.greeks(key, bond, paths=2**13)["x0"]
    assert abs(delta.value[0] + DURATION * vasicek_bond(0.03)) < 2.5 * delta.error[0] < 0.05


def test_early_exercise_refuses_it_and_nothing_is_proved_from_the_payoffs_code(key, bond):
    put = sj.payoffs.bermudan(sj.payoffs.put(0.04), [1.0, 2.0])
    both = dataclasses.replace(put, features=put.features + bond.payoff.features)
    with pytest.raises(ValueError, match="paid as it is written"):
        sj.solve(key, dataclasses.replace(bond, payoff=both))
    assert largest_payment_near(lower(bond), 0, np.array([[0.0], [0.1]])) == np.inf
