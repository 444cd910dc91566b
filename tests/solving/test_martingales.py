"""The control that `solve` builds from the noise of a stochastic variance."""

import common
import jax
import numpy as np
import truth

import srcv_jax as sj
from srcv_jax._features.deferred_noise.martingales import Martingales
from srcv_jax._solving.hierarchy import Hierarchy


def test_the_control_has_mean_zero_and_removes_most_of_the_variance(rng):
    """The driver is a Brownian motion on a random clock, so quadrature gives the control's mean."""

    def payoff(driver, clock):
        return 100 * np.maximum(np.exp(-driver - clock / 2) - 1, 0)

    clocks = np.array([0.02, 0.04, 0.07])
    clock = rng.choice(clocks, 2**14)
    drivers = np.stack([np.sqrt(clock) * rng.normal(size=len(clock)), clock])
    control = Martingales.fit(drivers, payoff(*drivers)[None], np.ones(len(clock)))

    z, clock = (x.ravel() for x in np.meshgrid(np.linspace(-30, 30, 1201), clocks))
    chances = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    drivers = np.stack([np.sqrt(clock) * z, clock])
    hedges, payoffs = (
        np.asarray(jax.jit(Martingales.__call__)(control, drivers))[0],
        payoff(*drivers),
    )
    deviations = payoffs - chances @ payoffs
    assert abs(chances @ hedges) < 1e-9
    assert chances @ (deviations - hedges) ** 2 < 0.1 * chances @ deviations**2


def test_a_heston_price_that_uses_the_control_is_right(key, monkeypatch):
    uses, original = [], Hierarchy.adopt

    def adopt(grids, trial):
        uses.extend([1] * isinstance(trial.estimator.sampling_control, Martingales))
        original(grids, trial)

    monkeypatch.setattr(Hierarchy, "adopt", adopt)
    found = sj.solve(key, common.heston(), atol=1e-3, max_seconds=None)
    assert uses, "The tolerance is too loose to bring in the control."
    assert found.converged and abs(found.mean - truth.heston_call()) < 2.5 * found.error
