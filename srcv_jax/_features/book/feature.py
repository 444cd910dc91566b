"""The `Feature` of a lowered book. It asks of the grids and the noise whatever its trades do."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from srcv_jax._features.book.method import PerTrade
from srcv_jax._features.book.trades import Trade, TradeList, naming_trade
from srcv_jax._features.book.valuing import DATES_LOOP, Recorder
from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Observer
from srcv_jax._problem.curves import PLAIN_STEPS
from srcv_jax._problem.definition import DATE_TOLERANCE, Problem, date_tolerance
from srcv_jax._problem.feature import Feature, StepDensity
from srcv_jax._problem.functions import floats
from srcv_jax._problem.lowering import distinct
from srcv_jax._problem.packing import Packing
from srcv_jax._problem.task import Task
from srcv_jax._tracing import kernels, roughness
from srcv_jax._tracing.jaxprs import is_known, known, namespace
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node
from srcv_jax.methods import Method
from srcv_jax.methods._method import Smc
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._piecewise import knots_in

# Lists of dates are padded to a power of two that is at least this, so that few lengths compile.
_LEAST_DATES = 32


def padded(count: int) -> int:
    return max(_LEAST_DATES, 2 ** (count - 1).bit_length())


@node
class Book(TradeList):
    """It replaces its task's own payoff, and comes after the features of the market."""

    # Only the market moves. The problem's maturity is just a limit on those of the trades.
    fixed = ".payoff", ".maturity"

    dates: Any  # Every time at which a listed trade needs a node.
    valid: Any  # False if a traced number of some trade is out of range.

    # What its trades need.

    @property
    def _features(self) -> list[Feature]:
        return [feature for kind in self.kinds for feature in kind.task.features]

    @property
    def step_variables(self) -> int:  # type: ignore[override]
        return max(sum(x.step_variables for x in kind.task.features) for kind in self.kinds)

    @property
    def monitors_between_nodes(self) -> bool:  # type: ignore[override]
        return any(kind.task.monitors_between_nodes for kind in self.kinds)

    @property
    def integrates_over_time(self) -> bool:  # type: ignore[override]
        return any(kind.task.integrates_over_time for kind in self.kinds)

    @property
    def allows_deferred_noise(self) -> bool:  # type: ignore[override]
        return all(kind.is_dated for kind in self.kinds)

    @property
    def stops(self) -> Any:
        return self.dates

    @property
    def inner_updates(self) -> list[Function]:
        return [update for kind in self.kinds for update in kind.task.stepwise_updates]

    @property
    def inner_payoffs(self) -> list[Function]:
        tasks = [kind.at(0).task for kind in self.kinds]
        updates = [x.update.partial(x.maturity, x.maturity) for x in tasks if x.update is not None]
        return [*(task.payoff for task in tasks), *updates]

    def parts(self, task: Task) -> list[Task]:
        if all(kind.is_dated for kind in self.kinds):
            return []
        return [
            x.in_market(task) for kind in self._listed() if not kind.is_dated for x in _each(kind)
        ]

    # Its list of trades.

    def selected(self, numbers: Sequence[int], among: Sequence[int], size: int) -> "Book":
        """Returns a book of some trades, padded with idle ones to `size`.

        It has the kinds of all those that they were chosen `among`, so that any choice of them
        compiles to the same program.
        """
        used = np.unique(self.kind_of[among])
        kind_of = np.searchsorted(used, self.kind_of[numbers])
        kind_of, places = (
            np.pad(x, (0, size - len(x)), constant_values=idle).astype(np.int32)
            for x, idle in ((kind_of, len(used)), (self.places[numbers], 0))
        )
        kinds = tuple(self.kinds[kind] for kind in used)
        return Book(kinds, kind_of, places, None, self.dates, self.valid).with_its_own_dates()

    def with_its_own_dates(self) -> "Book":
        """Returns the book with just the dates of its listed trades, which must be known."""
        dates = np.unique(
            np.concatenate([x.ravel() for kind in self._listed() for x in kind.times])
        )
        dates = dates[np.diff(dates, append=np.inf) > date_tolerance(dates, dates[-1]) / 2]
        return dataclasses.replace(
            self, dates=np.pad(dates, (0, padded(len(dates)) - len(dates)), "edge")
        )

    def _listed(self) -> list[Trade]:
        """Returns each kind with only its trades that are on the list."""
        places = (self.places[self.kind_of == number] for number in range(len(self.kinds)))
        return [
            kind if len(some) == len(kind.count) else kind.at(some)
            for kind, some in zip(self.kinds, places, strict=True)
        ]

    def _maturities(self) -> Any:
        each = [kind.task.maturity for kind in self._listed()]
        return namespace(each).concatenate(each)

    # The hooks of a feature.

    def adjusted(self, problem: Problem, task: Task) -> Task:
        """Ends the task with the last trade, and gives it an output for each."""
        task = dataclasses.replace(
            task,
            maturity=floats(self._maturities().max()),
            discounting=floats(0.0),
            valid=task.valid & self.valid,
        )
        # The grid must also land on the breaks of any step functions in the trades' averages.
        if any(knots_in(x.at(0).task.update) for x in self.kinds if x.task.updates_every_step):  # type: ignore[arg-type]
            updates = (each for part in self.parts(task) for each in part.stepwise_updates)
            more = (times for update in updates for times in knots_in(update))
            task = dataclasses.replace(task, knots=distinct([task.knots, *more]))
        if self.weights is not None:
            return task
        outputs: Any = np.arange(len(self.places), dtype=np.int32)
        packing = Packing.of_shape(len(outputs))
        return dataclasses.replace(task, outputs=outputs, packing=packing, output_name="trade")

    def observer(self, chain: Chain, source: Source, variables: Array | None) -> Observer:
        return Recorder(chain)

    def width(self, task: Task) -> int:
        return task.size * sum(map(len, task.stops))

    def loop_counts(self) -> dict[str, float]:
        counts = np.concatenate([kind.count for kind in self._listed()])
        return {DATES_LOOP: float(counts.mean())}

    def without_outputs(self, task: Task, idle: Sequence[int]) -> Task:
        if self.weights is not None or not len(idle):
            return task
        kind_of = np.array(self.kind_of)
        kind_of[list(idle)] = len(self.kinds)
        book = dataclasses.replace(self, kind_of=kind_of)
        maturity = floats(book._maturities().max(initial=0))
        return dataclasses.replace(task, maturity=maturity, features=(*task.features[:-1], book))

    def method(self, requested: Method) -> Method:
        if isinstance(requested, PerTrade):
            return requested
        methods = []
        for number, kind in enumerate(self.kinds):
            method = requested
            with naming_trade(int(np.argmax(self.kind_of == number))):
                for feature in kind.task.features:
                    method = feature.method(method)
            methods.append(method)
        if all(isinstance(method, Smc) for method in methods):
            return requested
        return PerTrade(tuple(methods), *self.shapes)

    def check_method(self, method: Method) -> None:
        if not isinstance(method, Smc):
            raise ValueError(
                "control was fitted to a single payoff, and this is a book. Fit a new one."
            )
        for feature in self._features:
            feature.check_method(method)

    def check_scheme(self, scheme: Scheme, name: str) -> None:
        for feature in self._features:
            feature.check_scheme(scheme, name)

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        orders = (
            x.weak_order(kind.task, scheme) for kind in self.kinds for x in kind.task.features
        )
        return min(orders, default=math.inf)

    def steps_to_resolve(self, task: Task) -> tuple[float, str]:
        needs = [(0.0, "")]
        for part in self.parts(task):
            for steps, why in (feature.steps_to_resolve(part) for feature in part.features):
                needs.append((steps and steps * float(task.maturity / part.maturity), why))
        return max(needs)

    def step_densities(self, task: Task) -> list[StepDensity]:
        """Asks for steps as short as each trade would have alone, until it matures."""
        if not is_known(maturities := self._maturities()):
            return []
        ends = np.unique(np.asarray(known(maturities), float))
        ends = ends[ends > DATE_TOLERANCE * ends[-1]]
        meshes = [(np.append(0.0, ends), PLAIN_STEPS / ends)] if len(ends) > 1 else []
        for part in self.parts(task) if self.monitors_between_nodes else ():
            for edges, densities in (
                x for each in part.features for x in each.step_densities(part)
            ):
                meshes.append((np.append(edges, ends[-1]), np.append(densities, 0.0)))
        return meshes

    def guarded(self, task: Task, values: Any, weighted: bool) -> Any:
        for kind in (kind for kind in self.kinds if not kind.is_dated):
            trade = kind.at(0).in_market(task)
            if any(map(roughness.has_jumps, trade.stepwise_updates)):
                why = "update of a trade compares values at every step. Use srcv_jax.greeks."
                values = jax.tree.map(lambda x: kernels.never(why, x), values)  # noqa: B023
            for feature in kind.task.features:
                values = feature.guarded(trade, values, weighted)
        return values


def _each(kind: Trade) -> list[Trade]:
    return [kind.at(place) for place in range(len(kind.count))]
