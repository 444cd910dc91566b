"""The paper's tables, and the command line that prints them."""

import json

import numpy as np
import pytest

import srcv_jax as sj
from srcv_jax.__main__ import main


def test_the_command_line(tmp_path, capsys):
    table, figure = tmp_path / "table.json", tmp_path / "figure.png"
    sizes = ["--example", "gbm_1d", "--paths", "2e3", "--train-paths", "2e4"]
    main([*sizes, "--json", str(table), "--figure", str(figure)])
    rows = json.loads(table.read_text())["gbm_1d"]["methods"]
    assert rows["srcv"]["mean"] == pytest.approx(494646.07497, rel=1e-8)
    assert rows["srcv"]["theta"] < rows["smc"]["theta"] == 1
    srcv, smc = rows["srcv"], rows["smc"]
    ratios = [srcv[name] / smc[name] for name in ("variance", "scaled_seconds")]
    assert srcv["theta"] == pytest.approx(ratios[0] * ratios[1], rel=1e-9, abs=0)
    assert srcv["seconds"] < srcv["scaled_seconds"] < srcv["seconds"] * 1e7 / 2e3
    _, head, *lines, note = capsys.readouterr().out.strip().splitlines()
    assert "log-scaled min" in head and "theta*" in head and "N0 = 10,000,000" in note
    marks = {tuple(i for i, mark in enumerate(line) if mark in "(±") for line in lines}
    assert len(lines) == 4 and len(marks) == 1
    assert "(6.3e-08)" in lines[0] and figure.read_bytes()[1:4] == b"PNG"
    with pytest.raises(SystemExit):
        main(["--json", str(tmp_path / "missing" / "table.json")])


def test_log_scaled():
    np.testing.assert_allclose(sj.diagnostics.log_scaled([5, 6, 10]), np.log([1 / 3, 2 / 3, 2]))
