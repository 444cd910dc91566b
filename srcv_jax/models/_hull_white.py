"""The Hull–White model of the short rate. Its formulas are in `schemes/_hull_white.py`."""

import math

import jax.numpy as jnp
from jax import Array

from srcv_jax._paths.chain import Chain, Move
from srcv_jax._problem import bonds
from srcv_jax._problem.definition import SDE, Model, TermStructure, built_in, parameter
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.task import Task
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing.tree import node
from srcv_jax.models._domains import Args, Conditions, domain
from srcv_jax.schemes import Scheme, _hull_white
from srcv_jax.schemes._piecewise import Piecewise, values_at


def hull_white(
    times: Numbers,
    *,
    zero_rates: Numbers = None,
    discount_factors: Numbers = None,
    mean_reversion: Numbers,
    vol: Numbers,
) -> SDE:
    """dr = (θ(t) − mean_reversion · r) dt + vol dW, with θ such that it reprices today's curve.

    The state is not r itself, but its deviation from its mean, so x0 is 0. Pass `short_rate` as a
    problem's `discount`, and call `bond_price` in a payoff. The rate and its integral then step
    exactly, once for each date and each piece of the vol.

    Args:
        times: the increasing times of the curve's nodes, after 0. The forward rate is constant
            between them, and keeps its last value beyond them.
        zero_rates: a continuously compounded rate for each node. They may be negative.
        discount_factors: today's price of 1 paid at each node, in place of `zero_rates`.
        mean_reversion: one number, which may be 0.
        vol: the normal volatility of the rate: a number, or `piecewise`.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> times, rates = [1, 10], [0.02, 0.03]
        >>> model = sj.models.hull_white(times, zero_rates=rates, mean_reversion=0.05, vol=0.01)
        >>> bond = sj.Problem(model, lambda x: 100.0, 0.0, 10.0, sj.models.short_rate)
        >>> round(sj.solve(jax.random.key(0), bond, atol=0.005).mean, 1)  # 100 exp(−0.3)
        74.1
    """
    if (zero_rates is None) == (discount_factors is None):
        raise TypeError("hull_white needs its curve as either zero_rates or discount_factors.")
    name = "discount_factors" if zero_rates is None else "zero_rates"
    nodes = checks.numbers(name, discount_factors if zero_rates is None else zero_rates, 1)
    times, nodes = checks.numbers("times", times, 1).reshape(-1), nodes.reshape(-1)
    if len(nodes) != len(times):
        raise ValueError(
            f"{name} must have an entry for each of {len(times)} times; got {len(nodes)}."
        )
    args = {
        name: Piecewise(times, nodes),
        "mean_reversion": checks.numbers("mean_reversion", mean_reversion),
        "vol": parameter("vol", vol),
    }
    return built_in(_MODEL, SDE(_drift, _diffusion, args))


def short_rate(t: Numbers, x: Numbers, args: Args | None = None) -> Array:
    """Returns the short rate of `hull_white` at time t in state x. Pass it as `discount`.

    The rate is then integrated exactly. To discount at a spread, pass a function of your own that
    calls this one, as in `lambda t, x, args: short_rate(t, x, args) + 0.01`.

    Args:
        t: one time.
        x: the state of one path at that time.
        args: the model's `args`. Leave them out in a payoff, where it uses the model of the problem
            that is being priced, as `bond_price` does.

    Examples:
        >>> import srcv_jax as sj
        >>> model = sj.models.hull_white([1.0], zero_rates=[0.03], mean_reversion=0.1, vol=0.01)
        >>> round(float(sj.models.short_rate(0.0, 0.0, model.args)), 4)
        0.03
    """
    if model := bonds.lent():
        if args is not None:
            raise ValueError(
                "short_rate takes no args inside a payoff. It uses the problem's model."
            )
        args = model[1]
    if not (isinstance(args, dict) and "mean_reversion" in args):
        raise ValueError("short_rate is that of models.hull_white, and needs that model.")
    return _hull_white.rate(jnp.asarray(t, float), jnp.asarray(x, float).reshape(1), args)


@node
class ExactDiscounting(Feature):
    """Draws the integral of the short rate over each step, as the first entry after x."""

    allows_averaged_last_step = True
    keeps_payoff = True
    step_variables = 1

    def within_step(self, chain: Chain, move: Move, carried: Array) -> Array:
        ends, start = (move.before[0], move.after[0]), move.t - chain.grid.nudge
        gained = _hull_white.rate_integral(
            start, move.dt, *ends, move.variables[0], chain.task.sde.args
        )
        return jnp.concatenate([carried[:1] + gained, carried[1:]])

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        return math.inf


def _drift(t: Array, x: Array, args: Args) -> Array:
    return -args["mean_reversion"] * x


def _diffusion(t: Array, x: Array, args: Args) -> Array:
    return values_at(args["vol"], t) * jnp.ones_like(x)


def _domain(p: Args) -> Conditions:
    curve = p["zero_rates"] if "zero_rates" in p else p["discount_factors"]
    conditions = {
        "times must be finite and after 0. Leave time 0 out of the curve.": (
            (curve.times > 0) & (curve.times < math.inf)
        ),
        "times must be in increasing order, each once.": curve.times[1:] > curve.times[:-1],
        "zero_rates seem to be in percent. Divide them by 100, or pass discount_factors.": (
            (2 * (abs(curve.values) > 1).sum() <= len(curve.values)) | ("zero_rates" not in p)
        ),
        "discount_factors must be positive.": (curve.values > 0) | ("zero_rates" in p),
    }
    return conditions | domain(p)


def _start(p: Args, x0: Numbers) -> Conditions:
    why = "The state is the short rate's deviation from its mean, and the curve sets today's rate."
    return {f"x0 must be 0 under hull_white. {why}": (x0 == 0) & (len(x0) == 1)}


_MODEL = Model(
    _hull_white.HULL_WHITE,
    _domain,
    _start,
    term_structure=TermStructure(_hull_white.bond, short_rate, ExactDiscounting()),
    fixed=(".x0",),
)
