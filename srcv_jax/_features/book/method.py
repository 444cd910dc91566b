"""The method of a book in which some trade has a control or an exercise rule.

Each kind of trade has a method, and each trade its own parameters, which are trained and applied on
that trade's chain just as they would be if it stood alone.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._features.book.trades import Trade, trades_of
from srcv_jax._features.book.valuing import Rows, plain_rows, row_of, value_trades
from srcv_jax._noise.laws import Law
from srcv_jax._paths.training import Training
from srcv_jax._paths.walk import Driver, Ending, Observer, walk
from srcv_jax._problem.task import Task
from srcv_jax.methods._hedge import weighted
from srcv_jax.methods._method import Bounds, Method, Parameters, Smc, Values


@dataclasses.dataclass(frozen=True)
class PerTrade(Method):
    """Its parameters hold those of each kind under the kind's number, stacked over its trades."""

    # For each kind: its method, the length of its z, and the number of its trades.
    methods: tuple[Method, ...]
    sizes: tuple[int, ...]
    counts: tuple[int, ...]

    def __post_init__(self) -> None:
        controls = [each for each in self.methods if not isinstance(each, Smc)]
        decides = any(each.decides_payoff for each in controls)
        # These stand in for the class attributes that other methods have.
        vars(self).update(
            name=controls[0].name,
            decides_payoff=decides,
            # One weight would scale the martingale of the bounds too.
            guarded=not decides and any(each.guarded for each in controls),
            needs_short_steps=any(each.needs_short_steps for each in controls),
            first_draws=max(each.first_draws for each in controls),
            basis=next((each.basis for each in controls if hasattr(each, "basis")), None),
        )

    def default_paths(self, law: Law, size: int) -> int:
        return max(each.default_paths(law, size) for each, size in self._with_sizes)

    def stored_paths(self, paths: int) -> int:
        return max(each.stored_paths(paths) for each in self.methods)

    def accepts(self, law: Law) -> bool:
        return all(each.accepts(law) for each in self.methods)

    def resolve(self, law: Law, size: int, paths: int) -> Method:
        methods = tuple(each.resolve(law, size, paths) for each, size in self._with_sizes)
        return dataclasses.replace(self, methods=methods)

    def width(self, law: Law, size: int) -> int:
        return max(each.width(law, size) for each, size in self._with_sizes)

    def plainest(self) -> Method:
        methods = tuple(each if each.decides_payoff else Smc() for each in self.methods)
        return dataclasses.replace(self, methods=methods)

    def check_task(self, task: Task) -> None:
        book = trades_of(task)
        if book is None or book.shapes != (self.sizes, self.counts):
            raise ValueError(
                f"control was fitted to a book of {sum(self.counts)} trades; the problem must be a "
                "book with as many of each kind, in the same order. Fit a new one."
            )
        for method, kind in zip(self.methods, book.kinds, strict=True):
            method.check_task(kind.task)

    def train_outputs(self, training: Training) -> tuple[Parameters, Array]:
        return self.train(training), jnp.ones(training.chain.task.outputs.shape)

    def train(self, training: Training) -> Parameters:
        return {
            str(number): self._train_kind(training, number) for number in range(len(self.methods))
        }

    def with_draws(self, parameters: Parameters, draws: Any) -> Parameters:
        return {
            str(number): each.with_draws(parameters[str(number)], draws.ravel()[:1].repeat(count))
            for number, (each, count) in enumerate(zip(self.methods, self.counts, strict=True))
        }

    def value_paths(
        self, driver: Driver, parameters: Parameters, weight: Array, observers: Sequence[Observer]
    ) -> tuple[Values, Ending]:
        ending = walk(driver, observers)

        def value(number: int, trade: Trade, place: Array) -> Rows:
            if isinstance(method := self.methods[number], Smc):
                return plain_rows(trade, ending)
            chain = trade.on_the_grid(driver.chain)
            own = jax.tree.map(lambda stack: stack[place], parameters[str(number)])
            values, end = method.value_paths(driver.on(chain), own, jnp.ones(()), ())
            bounds = {} if values.bounds is None else values.bounds._asdict()
            return values._asdict() | bounds | {"rounding_gain": chain.rounding_gain(end.state)}

        has_bounds = self.decides_payoff and driver.chain.unbumped is None
        names = "bare", "averaged", "control", "rounding_gain", *Bounds._fields * has_bounds
        rows = value_trades(ending, value, names)
        control = weighted(jnp.asarray(weight)[..., None], rows["control"])
        bounds = Bounds(*map(rows.get, Bounds._fields)) if has_bounds else None  # type: ignore[arg-type]
        ending = ending._replace(rounding_gain=lambda one: row_of(one, rows["rounding_gain"]))
        return Values(rows["bare"], rows["averaged"], control, bounds), ending

    def increment(self, *_: Any) -> Array:  # type: ignore[override]
        raise TypeError("Each trade of a book has increments of its own; use `value_paths`.")

    @property
    def _with_sizes(self) -> list[tuple[Method, int]]:
        return list(zip(self.methods, self.sizes, strict=True))

    def _train_kind(self, training: Training, number: int) -> Parameters:
        market, book = training.chain, trades_of(training.chain.task)
        assert book is not None

        @jax.jit
        def train(place: Array) -> Parameters:
            chain = book.kinds[number].at(place).on_the_grid(market)
            return self.methods[number].train(dataclasses.replace(training, chain=chain))

        def idle(place: Array) -> Parameters:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(train, place))

        places = jnp.arange(self.counts[number], dtype=jnp.int32)
        if book.weights is not None or market.task.outputs.ndim:
            return lax.map(train, places)
        # The task has been narrowed to one trade.
        kind, own = (x[market.task.outputs] for x in (book.kind_of, book.places))
        return lax.map(lambda x: lax.cond((kind == number) & (own == x), train, idle, x), places)
