"""The threads that share a CPU's cores: their order, their cancellation and their number."""

import threading

import pytest

from srcv_jax._paths import workers

# A test that works never waits this many seconds.
PATIENCE = 20


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(workers, "count", lambda mesh: 2)


class Endless:
    """A job that goes on until it is told to stop."""

    def __init__(self):
        self.started, self.stopped = threading.Event(), threading.Event()

    def __call__(self):
        self.started.set()
        try:
            for _ in range(100 * PATIENCE):
                workers.stop_if_cancelled()
                self.stopped.wait(0.01)
        except BaseException:
            self.stopped.set()
            raise


def call(job):
    return job()


@pytest.mark.usefixtures("two_threads")
def test_results_come_in_the_order_of_the_jobs():
    last_ran = threading.Event()
    jobs = [lambda: last_ran.wait(PATIENCE), lambda: "second", last_ran.set]
    assert workers.run_all(call, jobs, None) == [True, "second", None]


@pytest.mark.parametrize("threads", [1, 3])
def test_an_error_keeps_the_earlier_results_and_stops_the_later_jobs(monkeypatch, threads):
    monkeypatch.setattr(workers, "count", lambda mesh: threads)
    endless, never = Endless(), threading.Event()

    def first():
        assert threads == 1 or endless.stopped.wait(PATIENCE)
        workers.stop_if_cancelled()
        return "kept"

    def failing():
        assert threads == 1 or endless.started.wait(PATIENCE)
        raise ZeroDivisionError

    results = workers.in_order(call, [first, failing, endless, never.set], None)
    assert next(results) == "kept"
    with pytest.raises(ZeroDivisionError):
        next(results)
    assert not never.is_set()


@pytest.mark.usefixtures("two_threads")
def test_leaving_the_loop_stops_the_running_jobs_and_starts_no_more():
    running, never = [Endless(), Endless()], threading.Event()
    for _ in workers.in_order(call, [int, *running, never.set], None):
        assert all(job.started.wait(PATIENCE) for job in running)
        break
    assert all(job.stopped.wait(PATIENCE) for job in running)
    assert workers.run_all(abs, [-1, -2], None) == [1, 2]
    assert not never.is_set()


@pytest.mark.usefixtures("two_threads")
def test_a_job_runs_its_own_jobs_itself():
    def threads_used(_):
        return set(workers.run_all(lambda _: threading.get_ident(), range(3), None))

    assert [len(used) for used in workers.run_all(threads_used, range(4), None)] == [1] * 4
