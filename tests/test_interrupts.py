"""Ctrl-C, as a real SIGINT: the threads stop, and cutting work into short calls changes nothing."""

import itertools
import os
import signal
import threading
import types

import common
import jax
import numpy as np
import pytest

import srcv_jax as sj
from srcv_jax._running import runner, workers
from srcv_jax._sensitivities import calibrate
from srcv_jax._tracing import compiling

THREADS = 2
# A test that works never waits this many seconds.
PATIENCE = 20
CALL = common.black_scholes()
STRIKES = common.black_scholes(sj.payoffs.call([90.0, 110.0]))

RUNS = {
    "solve": lambda key: sj.solve(key, CALL, atol=1e-5, max_seconds=None, method=sj.methods.smc()),
    "greeks": lambda key: sj.greeks(key, CALL, paths=1e9),
    "calibrate": lambda key: sj.calibrate(
        key, lambda p: common.black_scholes(**p), {"spot": 90.0}, [10.0], paths=2**24
    ),
    "estimate": lambda key: sj.estimate(key, CALL, method=sj.methods.smc(), steps=1, paths=1e9),
}


def wait_for_the_workers():
    """Returns once every thread has finished what it was doing."""
    barrier = threading.Barrier(THREADS, timeout=PATIENCE)
    workers.run_all(lambda _: barrier.wait(), range(THREADS), None)


@pytest.mark.skipif(os.name != "posix", reason="It sends a POSIX signal.")
@pytest.mark.parametrize("name", RUNS)
def test_no_call_is_started_after_ctrl_c(key, monkeypatch, request, name):
    calls, late, caught = itertools.count(), [], threading.Event()

    def watched(*args, **static):
        program = compile_(*args, **static)

        def call(*inputs):
            if caught.is_set():
                late.append(threading.current_thread())
                assert len(late) < 10 * THREADS, "The threads have not stopped."
            elif threading.current_thread() is not threading.main_thread() and next(calls) == 100:
                os.kill(os.getpid(), signal.SIGINT)
                caught.wait(PATIENCE)
            return program(*inputs)

        return call

    compile_ = compiling.ahead_of_time
    monkeypatch.setattr(compiling, "_programs", {})
    for module in (compiling, calibrate):
        monkeypatch.setattr(module, "ahead_of_time", watched)
    monkeypatch.setattr(workers, "count", lambda mesh: THREADS)
    # Each job has many calls, so the signal comes in the middle of one.
    monkeypatch.setattr(runner, "_CALL_SECONDS", 0)
    # A process that a shell starts in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    with pytest.raises(KeyboardInterrupt):
        RUNS[name](key)
    caught.set()
    wait_for_the_workers()
    # The other thread may have been just about to make a call.
    assert len(late) < THREADS


@pytest.mark.parametrize("on_mesh", [False, True])
def test_calls_are_sized_by_the_clock_which_cannot_change_the_result(key, monkeypatch, on_mesh):
    mesh = jax.make_mesh((1,), ("paths",)) if on_mesh else None
    control, call = sj.fit(key, STRIKES, method=sj.methods.smc(), steps=1), runner.Runner._call

    def run(seconds_per_round):
        clock, sizes = types.SimpleNamespace(now=0.0), []

        def timed(self, blocks, tallies):
            clock.now += len(blocks) * seconds_per_round
            sizes.append(len(blocks))
            return call(self, blocks, tallies)

        monkeypatch.setattr(runner.Runner, "_call", timed)
        monkeypatch.setattr(runner, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))
        return sj.evaluate(key, STRIKES, control, paths=40_000, samples=True, mesh=mesh), sizes

    results, sizes = zip(*map(run, [0.0, 0.024, 5.0]), strict=True)
    assert sizes == ([1, 9], [1, 4, 4, 1], [1] * 10)
    for result in results[1:]:
        jax.tree.map(np.testing.assert_array_equal, result, results[0])
    np.testing.assert_allclose(results[0].samples.mean(axis=-1), results[0].mean, rtol=1e-5)
