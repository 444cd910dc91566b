"""Each mistake is refused, by the argument's name, before anything is compiled."""

import dataclasses

import common
import jax
import numpy as np
import pytest

import srcv_jax as sj
from srcv_jax import methods, models, payoffs, schemes

KEY, CALL, GBM = jax.random.key(0), common.black_scholes(), models.gbm(0.0, 0.2)


def changed(**fields):
    return sj.estimate(KEY, dataclasses.replace(CALL, **fields))


def jumping(intensity, size=lambda t, x, z, args: x):
    return changed(sde=dataclasses.replace(GBM, jumps=sj.Jumps(intensity, size)))


FLOWS = payoffs.cash_flows(lambda *_: (1.0, None), [0.5, 1])


def paying(flow=lambda *_: (1.0, None), dates=(1,), init=None):
    return changed(payoff=payoffs.cash_flows(flow, dates, init))


def booked(second, weights=None):
    return changed(payoff=payoffs.book([(CALL.payoff, 1), second], weights))


def assets(n, **settings):
    return sj.estimate(KEY, common.basket(n), method=methods.srcv(), **settings)


def calibrate(quotes=(1.0,), initial=None, **settings):
    start = initial or {"vol": 0.2}
    return sj.calibrate(KEY, lambda p: common.black_scholes(**p), start, quotes, **settings)


MIOPTION_VALUES = {
    "maturity must be finite and not negative": lambda: changed(maturity=-1),
    "times must be in increasing": lambda: sj.piecewise([1, 1], [0.1, 0.2]),
    "values must have an entry for each": lambda: sj.piecewise([1, 2], [0.1]),
    "vol must not be negative": lambda: models.gbm(0, sj.piecewise([1, 2], [0.1, -0.1])),
    "Each value of discount must be one": lambda: changed(discount=sj.piecewise([1], [[0, 0]])),
    "at least 2.*piecewise": lambda: sj.fit(
        KEY, common.black_scholes(vol=sj.piecewise([0.5, 1], [0.1, 0.2])), steps=1
    ),
    "past needs dates": lambda: payoffs.asian(1, past=[1.0]),
    "past must be positive": lambda: payoffs.asian(1, [1], average="geometric", past=[0.0]),
    "x0 contains NaN": lambda: changed(x0=np.nan),
    "x0 must be a number or a vector": lambda: changed(x0=[[1.0]]),
    "x0 must be .spot, variance.": lambda: changed(sde=common.heston().sde),
    "vol contains NaN": lambda: models.gbm(0.0, np.nan),
    "vol must be one number or one for each": lambda: changed(sde=models.gbm(0, [0.1, 0.2])),
    "intensity must be finite and not negative": lambda: sj.Jumps(-1, GBM.drift),
    "intensity must not be negative": lambda: models.merton(0, 0.2, -1, 0, 0.1),
    "intensity must be .* at x0 it is -100": lambda: jumping(lambda t, x, _: -x[0]),
    "intensity must return one number": lambda: jumping(lambda t, x, _: np.ones(2)),
    "size must return the shape of x0": lambda: jumping(1, lambda *_: np.ones(2)),
    "size must be a function": lambda: sj.Jumps(1, 0.1),
    "jumps must be an srcv_jax.Jumps": lambda: sj.SDE(GBM.drift, GBM.diffusion, jumps=1.0),
    "eta_up must be above 1": lambda: models.kou(0, 0.2, 1, 0.5, 1, 5),
    "p_up must lie": lambda: models.kou(0, 0.2, 1, 1.5, 5, 5),
    "x0 must be one spot": lambda: changed(sde=common.merton().sde, x0=[1, 1]),
    "pass sabr a shift": lambda: changed(sde=models.sabr(0.5, 0, 0.3), x0=[-0.01, 0.1]),
    "below −shift": lambda: changed(sde=models.sabr(0.5, 0, 0.3, 0.005), x0=[-0.01, 0.1]),
    "key must be .*; got an object of type Problem.$": lambda: sj.solve(CALL, KEY),
    "problem must be .*; got an object of type list.*payoffs.book": lambda: sj.solve(
        KEY, [CALL] * 2
    ),
    "sde must be .*; got an object of type Problem.$": lambda: sj.simulate(KEY, CALL, 1.0, [1.0]),
    "x0 must be .*; got an object of type SDE.$": lambda: changed(x0=GBM),
    "beta must lie": lambda: models.sabr(1.5, 0, 0.3),
    "scheme has discrete noise, from which a lookback": lambda: sj.fit(
        KEY, common.black_scholes(payoffs.floating_lookback()), scheme=schemes.weak_euler()
    ),
    "rho must lie": lambda: models.heston(0, 1, 0.04, 0.3, -1.1),
    r"args\['a'\] contains NaN": lambda: sj.SDE(GBM.drift, GBM.diffusion, {"a": np.nan}),
    "corr must be symmetric": lambda: models.gbm(0, 0.2, corr=[[1, 0.5], [0.2, 1]]),
    "corr must be positive semi": lambda: models.gbm(0, 0.2, corr=1.9 * np.eye(3) - 0.9),
    "corr must have shape": lambda: changed(sde=models.gbm(0, 0.2, corr=np.eye(2))),
    "drift must return": lambda: changed(sde=sj.SDE(lambda *_: np.ones(2), lambda t, x, _: x)),
    "diffusion must return": lambda: changed(sde=sj.SDE(lambda t, x, _: x, lambda *_: np.eye(2))),
    "payoff must return at least one number": lambda: changed(payoff=lambda x: {}),
    "payoff must return real numbers": lambda: changed(payoff=lambda x: {"name": "call"}),
    "update must return a state with the structure .*'a'.*; got .*'b'": lambda: changed(
        payoff=payoffs.path_dependent(lambda *_: {"a": 0}, lambda *_: {"b": 0}, lambda *_: 0)
    ),
    r"flow must return a state .* is a number; got shape \(2,\)": lambda: paying(
        lambda *_: (1, np.ones(2)), init=lambda *_: 0.0
    ),
    "flow must return a pair": lambda: paying(lambda *_: 1.0),
    "each once; got 0.5": lambda: paying(dates=[0.25, 0.5, 0.5]),
    "between 0 and maturity; got 3": lambda: changed(payoff=payoffs.cancellable(FLOWS, [0.5, 3])),
    "flows must be what payoffs.cash_flows": lambda: payoffs.cancellable(CALL.payoff, [1]),
    "flows of cancellable must have one output": lambda: changed(
        payoff=payoffs.cancellable(payoffs.cash_flows(lambda *_: ([1, 2], None), [1]), [1])
    ),
    "to end cash flows, use cancellable": lambda: payoffs.bermudan(FLOWS, [1]),
    "discount must return one number": lambda: changed(discount=lambda *_: np.ones(2)),
    "trade 1: its maturity, 2, is after the problem's, 1": lambda: booked((FLOWS, 2)),
    "trade 1: dates must lie between 0 and maturity; got 1": lambda: booked((FLOWS, 0.7)),
    "trade 1: payoff must have one output": lambda: booked((payoffs.call([1, 2]), 1)),
    "trade 1: payoff reads index 1": lambda: booked((lambda x: x[1], 1)),
    "trade 1: it must be a pair": lambda: booked(FLOWS),
    "trade 1: payoff must not be a book": lambda: booked((payoffs.book([(FLOWS, 1)]), 1)),
    "weights must have an entry for each of 2 trades; got 3": lambda: booked((FLOWS, 1), [1, 2, 3]),
    "trades must not be empty": lambda: payoffs.book([]),
    "amounts must not be negative": lambda: models.with_dividends(GBM, [1], [-1]),
    "amounts must have an entry for each of 2": lambda: models.with_dividends(GBM, [1, 2], [1]),
    "amounts must have a column for each of the 2 spots": lambda: changed(
        sde=models.with_dividends(GBM, [0.5], [1]), x0=[1, 1]
    ),
    "dates of jumps must be finite and after 0": lambda: models.with_dividends(GBM, [0], [1]),
    "dated_jumps must be an srcv_jax.DatedJumps": lambda: dataclasses.replace(
        GBM, dated_jumps=sj.Jumps(1, GBM.drift)
    ),
    "payoff reads index 1": lambda: changed(payoff=lambda x: x[1]),
    "weights must have x0's shape": lambda: changed(payoff=payoffs.basket(1, [1, 1])),
    "dates must lie between": lambda: changed(payoff=payoffs.asian(1, [0.5, 2])),
    "dates must be in increasing": lambda: changed(payoff=payoffs.asian(1, [0.5, 0.2])),
    "steps must be at least 3": lambda: sj.fit(
        KEY, common.black_scholes(payoffs.asian(1, [0.2, 0.5])), steps=2
    ),
    "kind must be one of": lambda: payoffs.asian(1, kind="Call"),
    "paths must be a whole number": lambda: sj.estimate(KEY, CALL, paths=0),
    "steps must be a whole number": lambda: sj.estimate(KEY, CALL, steps=2.5),
    "key must be one random key": lambda: sj.estimate(0, CALL),
    "method must be a call": lambda: sj.estimate(KEY, CALL, method=methods.srcv),
    "scheme must be made by calling": lambda: sj.estimate(KEY, CALL, scheme=schemes.weak_euler),
    "terms must be one of": lambda: methods.srcv(terms="all"),
    "mesh must be": lambda: sj.estimate(KEY, CALL, mesh=2),
    "too few for 1,024 regressions": lambda: assets(
        10, scheme=schemes.weak_euler(), train_paths=2000
    ),
    "strata for 10 Brownian motions.*methods.auto": lambda: assets(
        10, scheme=schemes.weak_taylor2()
    ),
    "1,099,511,627,776 strata": lambda: assets(40, scheme=schemes.weak_euler()),
    "atol and rtol must not be negative": lambda: sj.solve(KEY, CALL, atol=-1),
    "Pass schemes.smoothed": lambda: sj.solve(KEY, CALL, scheme=schemes.weak_euler()),
    "solve cannot run under jit": lambda: jax.jit(lambda: sj.solve(KEY, CALL))(),
    "lattice": lambda: sj.greeks(KEY, CALL, scheme=schemes.weak_euler()),
    "quotes contains NaN": lambda: calibrate([np.nan]),
    "quotes must hold a price for each": lambda: calibrate([1.0, 2.0]),
    "weights must have the shape": lambda: calibrate(weights=[1, 1]),
    "strictly inside its bounds": lambda: calibrate(bounds={"vol": (0.3, None)}),
    "bounds names": lambda: calibrate(bounds={"sigma": (0, 1)}),
}


@pytest.mark.parametrize("message", MIOPTION_VALUES)
def test_is_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MIOPTION_VALUES[message]()
