"""Reproduces the three experiments of Belomestny, Häfner and Urusov (arXiv:1612.05255)."""

# This is `python -m srcv_jax`, a command line over `srcv_jax.diagnostics`. It runs in float64. The
# docstring above is also the description that `--help` prints.

import argparse
import importlib.util
import json
from pathlib import Path

import jax

from srcv_jax import diagnostics, examples

# The file types that `--figure` accepts. They are checked before the experiments, which are slow.
_FIGURE_TYPES = (".png", ".pdf", ".svg")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m srcv_jax", description=__doc__)
    add = parser.add_argument
    add("--full", action="store_true", help="the paper's 1e7 testing paths, instead of 2e5")
    add("--example", action="append", choices=examples.__all__, help="only this; may be repeated")
    add("--paths", type=float, help="the number of testing paths")
    add("--train-paths", type=float, default=1e5, help="the number of training paths (1e5)")
    add("--seed", type=int, default=0)
    add("--json", type=Path, metavar="FILE", help="write the tables here")
    add("--figure", type=Path, metavar="FILE", help="draw Figure 1 here: .png, .pdf or .svg")
    return parser


def main(argv: list[str] | None = None) -> None:
    """Runs the chosen experiments, prints their tables, and writes any JSON file or figure."""
    parser = _parser()
    options = parser.parse_args(argv)
    for flag, path in {"--json": options.json, "--figure": options.figure}.items():
        if path and (path.is_dir() or not path.parent.is_dir()):
            parser.error(f"{flag} must name a file in a folder that exists; got {path}")
    if options.figure and options.figure.suffix.lower() not in _FIGURE_TYPES:
        parser.error(f"--figure must end in one of {', '.join(_FIGURE_TYPES)}")
    if options.figure and not importlib.util.find_spec("matplotlib"):
        parser.error("--figure needs matplotlib: pip install matplotlib")

    key, experiments = jax.random.key(options.seed), []
    paths = (1e7 if options.full else 2e5) if options.paths is None else options.paths
    for example in dict.fromkeys(options.example or examples.__all__):
        try:
            run = diagnostics.reproduce(key, example, train_paths=options.train_paths, paths=paths)
        except ValueError as error:
            parser.error(str(error))
        experiments.append(run)
        print(run, end="\n\n", flush=True)
    if options.json:
        tables = {
            run.example: {
                "train_paths": run.train_paths,
                "paths": run.paths,
                "methods": {
                    name: {**row._asdict(), "scaled_seconds": run.scaled_seconds[name]}
                    for name, row in run.rows.items()
                },
            }
            for run in experiments
        }
        options.json.write_text(json.dumps(tables, indent=2) + "\n")
    if options.figure:
        diagnostics.figure(key, experiments).savefig(options.figure, dpi=120)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
