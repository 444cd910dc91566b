"""Contracts that compare values on their dates and carry the outcomes, with their true prices.

All are on one lognormal spot with no rates, and have the dates in `DATES`. Each is written as a
user might write it, and takes the parameters (spot, vol, a, b), whose last two are its levels.

Those in `ON_LEVELS` look only at which side of `a` and of `b` the spot is on each date. So their
prices are finite sums over those sides, of chances that quadrature gives to about ten digits.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.stats

import srcv_jax as sj

DATES = np.array([0.3, 0.5, 0.8, 1.0])
# Each way for the spot to be below, between or above the levels on the dates.
_SIDES = list(itertools.product(range(3), repeat=len(DATES)))
Contract = Callable[[Any, Any], sj.payoffs.Payoff]


def flags_that_multiply(a: Any, b: Any) -> sj.payoffs.Payoff:
    def flow(t, x, alive, _):
        alive = alive * alive * (x[0] < b).astype(float)
        return alive * jnp.where(x[0] > a, 3.0, 1.0), alive

    return sj.payoffs.cash_flows(flow, DATES, lambda x0, _: 1.0)


def integer_counter(a: Any, b: Any) -> sj.payoffs.Payoff:
    return sj.payoffs.path_dependent(
        lambda x0, _: 0,
        lambda t, w, x, count, _: count + ((x[0] > a) & (x[0] <= b)).astype(int),
        lambda t, x, count, _: jnp.where(count >= 2, count**2, 0),
        DATES,
    )


def float_counter(a: Any, b: Any) -> sj.payoffs.Payoff:
    def flow(t, x, count, _):
        count += jnp.where(x[0] > a, 1.0, 0.0)
        return jnp.where(count == 2, 1.0, 0.0) + jnp.where((count >= 3) & (x[0] < b), 2.0, 0), count

    return sj.payoffs.cash_flows(flow, DATES, lambda x0, _: 0.0)


def memory_coupon(a: Any, b: Any) -> sj.payoffs.Payoff:
    def flow(t, x, state, _):
        alive, missed = state
        earned, called = x[0] >= a, x[0] >= b
        amount = jnp.where(earned, 1 + missed, 0.0) + jnp.where(called, 2.0, 0.0)
        return jnp.where(alive, amount, 0.0), (alive & ~called, jnp.where(earned, 0.0, missed + 1))

    return sj.payoffs.cash_flows(flow, DATES, lambda x0, _: (True, 0.0))


def running_maximum(a: Any, b: Any) -> sj.payoffs.Payoff:
    """It compares one value again and again, and in its final function too."""

    def update(t, w, x, state, _):
        highest = jnp.maximum(state["highest"], x[0])
        alive = state["alive"] & (highest < b)
        coupons = state["coupons"] + jnp.where(alive, 1.0, 0.0) * jnp.sign(x[0] - a)
        return {"highest": highest, "alive": alive, "coupons": coupons}

    def final(t, x, state, _):
        return state["coupons"] + jnp.where(state["alive"] & (state["highest"] < b), 3.0, 0.0)

    start = {"highest": 0.0, "alive": True, "coupons": 0.0}
    return sj.payoffs.path_dependent(lambda x0, _: start, update, final, DATES)


def capped(a: Any, b: Any) -> sj.payoffs.Payoff:
    """What it compares comes to rest on the levels."""

    def flow(t, x, state, _):
        highest, alive = jnp.minimum(jnp.maximum(state[0], x[0]), b), state[1]
        pays = alive & (jnp.maximum(x[0] - a, 0.0) > 0)
        return jnp.where(pays, 1.0, 0.0) - jnp.where(highest == b, 1, 0.0), (
            highest,
            alive & (highest < b),
        )

    return sj.payoffs.cash_flows(flow, DATES, lambda x0, _: (0.0, True))


def two_spellings(a: Any, b: Any) -> sj.payoffs.Payoff:
    def flow(t, x, alive, _):
        alive &= (x[0] > a) & (jnp.log(x[0] / a) > 0) & (x[0] > a)
        return jnp.where(alive & (x[0] < b), 1.0, 0.0), alive

    return sj.payoffs.cash_flows(flow, DATES, lambda x0, _: True)


ON_LEVELS: dict[str, Contract] = {
    each.__name__: each
    for each in (
        flags_that_multiply,
        integer_counter,
        float_counter,
        memory_coupon,
        running_maximum,
        capped,
        two_spellings,
    )
}


def machine(payments: np.ndarray, moves: np.ndarray) -> Contract:
    """A contract with two flags. What it pays and the flags' next values are read from tables.

    Both tables have an axis for each flag, and then one for the spot's side of the levels.
    """

    def contract(a: Any, b: Any) -> sj.payoffs.Payoff:
        def flow(t, x, flags, _):
            def read(table):
                for flag in flags:
                    table = jnp.where(flag, table[1], table[0])
                return jnp.where(x[0] > b, table[2], jnp.where(x[0] >= a, table[1], table[0]))

            return read(payments), tuple(read(moves))

        return sj.payoffs.cash_flows(flow, DATES, lambda x0, _: (False, False))

    return contract


def problem(contract: Contract, p: Any) -> sj.Problem:
    """Its levels are in the payoff's `args`, under the names "a" and "b"."""

    def update(t, weight, x, state, levels):
        return contract(**levels).update(t, weight, x, state, None)

    def final(t, x, state, levels):
        return contract(**levels).final(t, x, state, None)

    levels = {"a": p[2], "b": p[3]}
    payoff = dataclasses.replace(contract(**levels), update=update, final=final, args=levels)
    return sj.Problem(sj.models.gbm(0.0, p[1]), payoff, p[0], DATES[-1])


def chances(p: np.ndarray) -> np.ndarray:
    """Returns the chance of each of the `_SIDES`."""
    spot, vol, *levels = p
    edges = np.log(np.sort(levels) / spot)
    edges = np.r_[edges[0] - 9 * vol, edges, edges[-1] + 9 * vol]
    nodes, weights = np.polynomial.legendre.leggauss(100)
    halves, middles = np.diff(edges)[:, None] / 2, (edges[:-1] + edges[1:])[:, None] / 2
    points, weights = (middles + halves * nodes).ravel(), (halves * weights).ravel()
    sides = np.kron(np.eye(3), np.ones(len(nodes)))
    before, masses = np.zeros(1), np.ones((1, 1))
    for dt in np.diff(DATES, prepend=0):
        moves = points - before[:, None] + vol**2 * dt / 2
        masses = masses @ scipy.stats.norm.pdf(moves, scale=vol * dt**0.5) * weights
        before, masses = points, (masses[:, None] * sides).reshape(-1, len(points))
    return masses.sum(axis=1)


def paid(payoff: sj.payoffs.Payoff, spot: float, spots: np.ndarray) -> float:
    """Runs a contract along one path, without the library's engine."""
    state = payoff.init(jnp.array([spot]), payoff.args)
    for t, x in zip(DATES, spots[:, None], strict=True):
        state = payoff.update(t, 1.0, jnp.asarray(x), state, payoff.args)
    return float(payoff.final(DATES[-1], jnp.asarray(x), state, payoff.args))


def derivatives(contract: Contract, p: np.ndarray) -> tuple[np.ndarray, float]:
    """Returns the true gradient and gamma of a contract that looks only at its levels' sides."""
    low, high = np.sort(p[2:])
    spots, bumps = np.array([0.9 * low, (low + high) / 2, 1.1 * high]), 1e-4 * np.diag(p)
    payoff = contract(*p[2:])
    payments = np.array([paid(payoff, p[0], spots[list(each)]) for each in _SIDES])
    up, down = (np.array([chances(p + side * x) @ payments for x in bumps]) for side in (1, -1))
    gamma = (up[0] + down[0] - 2 * chances(p) @ payments) / bumps[0, 0] ** 2
    return (up - down) / (2 * np.diag(bumps)), gamma


def gradient(contract: Contract, p: np.ndarray) -> np.ndarray:
    return derivatives(contract, p)[0]
