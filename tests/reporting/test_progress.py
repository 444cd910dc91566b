"""Progress bars are for people: terminals and notebooks, not pipes and log files."""

import io
import sys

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
