"""Progress bars are for people: terminals and notebooks, not pipes and log files."""

import io
import sys
import threading

import pytest
from ipykernel.iostream import OutStream

from srcv_jax._reporting import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = OutStream.__module__


@pytest.mark.parametrize(
    ("stream", "asked", "shown"),
    [
        (io.StringIO, True, False),
        (Terminal, True, True),
        (Cell, True, True),
        (Terminal, False, False),
    ],
)
def test_where_a_bar_is_shown(monkeypatch, stream, asked, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    with progress.progress_bar("solve", 2, asked) as bar:
        bar.update()
    assert ("solve" in sys.stderr.getvalue()) == shown


def test_a_bar_moves_while_its_caller_is_busy_and_no_longer(monkeypatch):
    drawn, painters = threading.Semaphore(0), set()

    class Watched(Terminal):
        def write(self, text):
            if "solve" in text and threading.current_thread() is not caller:
                painters.add(threading.current_thread())
                drawn.release()

    caller = threading.current_thread()
    monkeypatch.setattr(sys, "stderr", Watched())
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.01)
    with pytest.raises(ZeroDivisionError), progress.progress_bar("solve", 1.0, True) as bar:
        for done in (0.5, 0.1):
            bar.n = done
            assert all(drawn.acquire(timeout=20) for _ in range(5))
        raise ZeroDivisionError
    assert [thread.is_alive() for thread in painters] == [False]
