"""The runners of the race. Each factory returns `run(seed, chunks) -> (mean, stderr)`.

The standard error is NaN where one run cannot tell it. The work is proportional to `chunks`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import QuantLib as ql
from scipy.stats import qmc

import srcv_jax as sj

# The Sobol rival borrows the library's own stepping, which is the fastest that we know.
from srcv_jax._features.exercise.feature import EarlyExercise
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower

SEEDS = 6
Run = Callable[[int, int], tuple[float, float]]


def is_bermudan(problem: sj.Problem) -> bool:
    return any(isinstance(each, EarlyExercise) for each in problem.payoff.features)


def ours(problem: sj.Problem, paths: int = 1024, train_paths: int = 2000, **settings: Any) -> Run:
    """`estimate`, so every run trains anew. Small runs are jitted whole; large ones use threads."""
    fit = jax.jit(functools.partial(sj.fit, problem=problem, paths=train_paths, **settings))

    @functools.partial(jax.jit, static_argnums=1)
    def whole(key: jax.Array, paths: int) -> jax.Array:
        return sj.evaluate(key, problem, fit(key), paths=paths).mean

    keys = list(map(jax.random.key, range(SEEDS)))

    def run(seed: int, chunks: int) -> tuple[float, float]:
        if chunks <= 256:
            return float(whole(keys[seed], chunks * paths)), math.nan
        control = fit(keys[seed])
        return float(sj.evaluate(keys[seed], problem, control, paths=chunks * paths).mean), math.nan

    return run


def sobol(problem: sj.Problem, steps: int, scheme: sj.schemes.Scheme) -> Run:
    """Scrambled Sobol points, ordered by the principal components of time and correlation."""
    task = lower(problem)
    chain, m = jax.device_put(Chain(task, Landmarks.of(task).grid(steps), scheme)), task.sde.m
    nodes = np.arange(1, steps + 1)
    in_time, modes = np.linalg.eigh(np.minimum.outer(nodes, nodes))
    increments = np.diff(modes * in_time**0.5, axis=0, prepend=0).astype(np.float32)
    factor = np.eye(m) if task.sde.factor is None else np.asarray(task.sde.factor)
    across, rotation = np.linalg.eigh(factor.T @ factor)
    rank = np.argsort(np.argsort(-np.outer(in_time, across).ravel(), kind="stable"))
    engines = [qmc.Sobol(steps * m, rng=seed) for seed in range(SEEDS)]  # Scrambling is not timed.
    size = 2 ** int(np.clip(math.log2(2**21 / steps / m), 8, 12))

    @jax.jit
    def mean(points: jax.Array) -> jax.Array:
        centred = jnp.clip(2 * points.T[rank] - 1, -1 + 1e-7, 1 - 1e-7).astype(jnp.float32)
        normals = math.sqrt(2) * jax.lax.erf_inv(centred).reshape(steps, m * size)
        xi = jnp.einsum("ik,jkp->jip", rotation, (increments @ normals).reshape(steps, m, size))
        z, _ = chain.scan(
            lambda z, j: (chain.advance(j, z, chain.law.noise(xi[j])), None), chain.start(size)
        )
        return chain.payoff(z).mean() * jnp.exp(-task.discounting)

    def run(seed: int, chunks: int) -> tuple[float, float]:
        engine = engines[seed].reset()
        return np.mean([mean(engine.random(size)) for _ in range(chunks)]), math.nan

    return run


def diffrax_euler(problem: sj.Problem, steps: int, paths: int = 2048) -> Run:
    """Fixed steps on the cheapest Brownian path, saving only what the payoff reads."""
    task = lower(problem)
    sde, end, dates = task.sde, float(task.maturity), task.dates

    def diffusion(t: Any, x: Any, _: None) -> Any:
        sigma = sde.diffusion(t, x)
        return (
            lineax.DiagonalLinearOperator(sigma)
            if sigma.ndim == 1 and sde.m == 1
            else sde.matrix(t, x)
        )

    def one_path(key: jax.Array) -> jax.Array:
        noise = diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath((sde.m,), key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, _: sde.drift(t, x)), noise)
        saved = diffrax.SaveAt(t1=True) if dates is None else diffrax.SaveAt(ts=dates)
        options = {
            "saveat": saved,
            "adjoint": diffrax.ForwardMode(),
            "max_steps": steps + 1,
            "throw": False,
        }
        xs = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0.0, end, end / steps, task.x0, **options
        ).ys
        z = jnp.asarray(task.init(task.x0))
        for i, x in enumerate(xs):
            z = z.at[: task.d].set(x)
            z = z if dates is None else task.update(dates[i], jnp.asarray(1 / len(dates)), z)
        return task.payoff(z) * jnp.exp(-task.discounting)

    payoffs = jax.jit(
        lambda seed, i: jax.vmap(one_path)(
            jax.random.split(jax.random.fold_in(jax.random.key(seed), i), paths)
        )
    )

    def run(seed: int, chunks: int) -> tuple[float, float]:
        values = np.concatenate([payoffs(seed, i) for i in range(chunks)])
        return values.mean(), values.std() / len(values) ** 0.5

    return run


def quantlib(name: str, problem: sj.Problem, steps: int, antithetic: bool, **more: Any) -> Run:
    """QuantLib's antithetic engine, or else its Sobol one, with a bridge where it offers one."""
    today = ql.Date(1, 1, 2025)
    ql.Settings.instance().evaluationDate = today
    days, p = ql.Actual360(), problem.sde.args
    exercise, d = ql.EuropeanExercise(today + round(360 * float(problem.maturity))), len(problem.x0)
    strike = float(problem.payoff.args["strike"])
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)

    def curve(rate: float) -> Any:
        return ql.YieldTermStructureHandle(ql.FlatForward(today, float(rate), days))

    def market(i: int) -> tuple[Any, Any, Any]:
        """Discounting, dividend and spot. The problem's discount may differ from its drift."""
        carry = np.broadcast_to(p["rate"] - p["dividend"], d)[i]
        spot = ql.QuoteHandle(ql.SimpleQuote(float(problem.x0[i])))
        return curve(problem.discount), curve(problem.discount - carry), spot

    def asset(i: int) -> Any:
        vol = ql.BlackConstantVol(
            today, ql.NullCalendar(), float(np.broadcast_to(p["vol"], d)[i]), days
        )
        return ql.BlackScholesMertonProcess(*market(i)[::-1], ql.BlackVolTermStructureHandle(vol))

    settings = {"timeSteps": steps, "brownianBridge": not antithetic}
    if is_bermudan(problem):
        # Its Longstaff-Schwartz engines exercise at every step, and the steps are the dates.
        exercise = ql.AmericanExercise(today, exercise.lastDate())
        if d == 1:
            option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
            process, engine, settings = asset(0), ql.MCAmericanEngine, {"timeSteps": steps}
        else:
            process = ql.StochasticProcessArray(
                list(map(asset, range(d))), problem.sde.corr.tolist()
            )
            option, engine = (
                ql.BasketOption(ql.MaxBasketPayoff(payoff), exercise),
                ql.MCAmericanBasketEngine,
            )
            settings["brownianBridge"] = False
    elif name == "heston":
        shape = (float(p[key]) for key in ("kappa", "theta", "xi", "rho"))
        process = ql.HestonProcess(*market(0), float(problem.x0[1]), *shape)
        option, engine = ql.VanillaOption(payoff, exercise), ql.MCEuropeanHestonEngine
        del settings["brownianBridge"]
    elif name == "asian":
        fixings = [today + round(360 * t) for t in problem.payoff.dates]
        option = ql.DiscreteAveragingAsianOption(
            ql.Average.Arithmetic, 0.0, 0, fixings, payoff, exercise
        )
        process, engine = asset(0), ql.MCDiscreteArithmeticAPEngine
        settings = {"brownianBridge": not antithetic, "controlVariate": True}
    elif name == "barrier":
        level = float(problem.payoff.args["barrier"])
        option = ql.BarrierOption(ql.Barrier.DownOut, level, 0.0, payoff, exercise)
        # So biased, it watches the barrier only at its steps, which are the contract's dates.
        process, engine, settings["isBiased"] = asset(0), ql.MCBarrierEngine, True
    elif d > 1:
        process = ql.StochasticProcessArray([asset(i) for i in range(d)], problem.sde.corr.tolist())
        weights = problem.payoff.args.get("weights")
        payoff = (
            ql.MaxBasketPayoff(payoff)
            if weights is None
            else ql.AverageBasketPayoff(payoff, list(weights))
        )
        option, engine = ql.BasketOption(payoff, exercise), ql.MCEuropeanBasketEngine
        settings["brownianBridge"] = False
    else:
        process, option, engine = asset(0), ql.VanillaOption(payoff, exercise), ql.MCEuropeanEngine

    # A shorter run would be mostly the fit of its exercise rule.
    size = 256 if is_bermudan(problem) else 1

    def run(seed: int, chunks: int) -> tuple[float, float]:
        # The Sobol engine is not scrambled, so its seeds differ a little in their path counts.
        paths = chunks * size * (256 + (0 if antithetic else 5 * (seed % 8))) - (not antithetic)
        source = "pseudorandom" if antithetic else "lowdiscrepancy"
        sampling = {"antitheticVariate": antithetic, "requiredSamples": paths, "seed": seed + 1}
        option.setPricingEngine(engine(process, source, **sampling, **settings, **more))
        return option.NPV(), option.errorEstimate() if antithetic else math.nan

    return run
