"""The threads that share a CPU's cores: their order, their cancellation and their number."""

import math
import os
import threading

import pytest

from srcv_jax._running import quota, workers

# A test that works never waits this many seconds.
PATIENCE = 20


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


def version_1(folder, allowed):
    return {f"{folder}/cpu.cfs_quota_us": f"{allowed}\n", f"{folder}/cpu.cfs_period_us": "1000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        (None, {}, math.inf),
        ("0::/", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/a/b", {"a/b/cpu.max": "800 100", "a/cpu.max": "200 100", "cpu.max": "max 100"}, 2),
        ("0::/a/b", {"a/b/cpu.max": "300 100", "a/cpu.max": "500 100", "c/cpu.max": "1 100"}, 3),
        ("0::/\nnonsense", {"cpu.max": "100 0"}, math.inf),
        ("4:cpu,cpuacct:/a", version_1("cpu,cpuacct/a", 4000), 4),
        ("4:cpu,cpuacct:/a", version_1("cpu,cpuacct/a", -1), math.inf),
        ("4:cpuacct,cpu:/docker/unseen\n0::/", version_1("cpu", 1500), 2),
        ("5:cpuset:/a\n4:cpu:/b", version_1("cpu/a", 1000) | version_1("cpu/b", 6000), 6),
    ],
)
def test_a_containers_quota_is_read(tmp_path, groups, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert quota.of_container(tmp_path) == cores


@pytest.mark.parametrize(
    ("container", "variable", "threads"),
    [(math.inf, "", 8), (3, "", 3), (3, "2", 2), (3, "5", 3), (math.inf, " 64 ", 8)],
)
def test_the_tightest_limit_sets_the_number_of_threads(monkeypatch, container, variable, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(8), raising=False)
    monkeypatch.setattr(quota, "of_container", lambda: container)
    monkeypatch.setenv("SRCV_JAX_THREADS", variable)
    assert workers.count(None) == threads


@pytest.mark.parametrize("value", ["0", "-1", "1.5", "all", "²"])
def test_a_bad_number_of_threads_is_named(monkeypatch, value):
    monkeypatch.setenv("SRCV_JAX_THREADS", value)
    with pytest.raises(ValueError, match=f"SRCV_JAX_THREADS must be .* got '{value}'"):
        workers.run_all(abs, [1], None)
