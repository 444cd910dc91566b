"""The reduction on the device, and the runner that feeds it, on integrands whose sums are known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from srcv_jax._noise.threefry import Threefry
from srcv_jax._running import runner, workers
from srcv_jax._running.blocks import Integrand, run_traced
from srcv_jax._running.tally import Measurements, Tally
from srcv_jax._tracing.operations import count_operations, repeated
from srcv_jax._tracing.tree import node

BLOCK = 512


@node
class Normals(Integrand):
    """Two outputs: a standard normal variable, and a constant that no float holds exactly."""

    def measure(self, source):
        z = source.normals(0).astype(float)
        values = jnp.stack([z, jnp.full_like(z, 0.1)])
        return Measurements({"z": values}, ranked=1, spread={"z": values}, groups=4, kept=values)


def run(key, blocks, keeps=False):
    work = runner.Runner(Normals(), Threefry.of(key, 0, BLOCK), None, room=8)
    tallies, kept = zip(*runner.run(work.jobs(range(blocks), {}, keeps)), strict=True)
    return functools.reduce(Tally.merge, tallies), runner.joined(kept)


def test_the_tally_agrees_with_the_paths_that_it_stands_for(key):
    tally, values = run(key, 50, keeps=True)
    groups = values.reshape(2, 50, 4, -1).swapaxes(1, 2).reshape(2, 4, -1)
    np.testing.assert_allclose(tally.sum("z"), groups.sum(axis=2), rtol=1e-9)
    np.testing.assert_allclose(tally.moments.deviation[0, 0], groups[0].std(axis=1, ddof=1))
    # Two of the 20 largest share a slot in about one case in six, and four pairs hardly ever do.
    largest, found = np.sort(np.abs(values[0]))[-20:], tally.largest("z", 0, 20)
    assert found[-1] == largest[-1] and np.isin(largest, found).sum() >= 16


def test_a_sum_over_many_blocks_loses_nothing_in_float32(key, float32):
    """A plain running sum of these 20,000 blocks would be wrong in its fourth digit."""
    summed = jax.jit(lambda source: run_traced(Normals(), source, 20_000 * BLOCK, None)[0].sum("z"))
    np.testing.assert_allclose(summed(Threefry.of(key, 0, BLOCK))[1], 0.1 * 20_000 * 128, rtol=2e-6)


def test_what_comes_back_does_not_grow_with_the_paths_or_depend_on_the_threads(key, monkeypatch):
    monkeypatch.setattr(runner, "_SMALLEST_JOB", 1)
    tallies = []
    for threads, blocks in [(1, 3), (1, 700), (3, 700)]:
        monkeypatch.setattr(workers, "count", lambda mesh, threads=threads: threads)
        tallies.append(run(key, blocks)[0])
    assert jax.tree.leaves(jax.tree.map(np.size, tallies[0])) == jax.tree.leaves(
        jax.tree.map(np.size, tallies[1])
    )
    jax.tree.map(np.testing.assert_array_equal, *tallies[1:])


def test_one_thread_dispatches_the_next_job_before_it_reads_the_last(key, monkeypatch):
    events, call, read = [], runner.Runner._call, runner._read
    monkeypatch.setattr(workers, "count", lambda mesh: 1)
    monkeypatch.setattr(runner.Runner, "_call", lambda *x: events.append("call") or call(*x))
    monkeypatch.setattr(runner, "_read", lambda *x: events.append("read") or read(*x))
    work = runner.Runner(Normals(), Threefry.of(key, 0, BLOCK), None)
    list(runner.run([runner.Job(work, range(i, i + 1)) for i in range(3)]))
    assert events == ["call", "call", "read", "call", "read", "read"]


@pytest.mark.parametrize("trips", [0, 7])
def test_operations_are_counted_through_loops_of_fixed_and_of_unknown_length(trips):
    def program(x, n):
        x = jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=3)[0]
        with repeated("loop"):
            return jax.lax.while_loop(lambda x: n, lambda x: x * x + x, x)

    operations = count_operations(jax.make_jaxpr(program)(jnp.ones(10), True))
    assert operations.total({"loop": trips}) == 3 * 10 + trips * 2 * 10
