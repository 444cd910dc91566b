"""Gives `greeks` all its first derivatives from one pass of autodiff, and gamma from their changes.

- `scope` says which numbers autodiff can serve, from the problem's code.
- `entries` lays those numbers out in one vector.
- `program` is what runs on a device: the Jacobian of a block's mean payoff.
- `simulator` runs that program on one grid, at the problem's own numbers or at bumped ones.
- `verification` checks each number's derivative against a finite difference on the same paths.
- `unseen` bounds what each derivative may owe to paths that a sample lacks.
- `derivatives` and `gamma` say what is estimated. `estimates` holds its samples, on the grids of
  `levels`, and `bound` bounds its errors.
- `search` adds paths, narrows the smoothing or refines the grids, until a goal is met.
- `differentiator` joins these, and hands back to finite differences whatever they cannot serve.
"""
