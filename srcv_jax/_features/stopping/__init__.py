"""Payoffs that end when the path first leaves a region, which is watched at all times.

- `passage` finds, for one step of one path, the chance, the time and the place of an exit.
- `feature` pays for those exits, and ends a block's walk once all its paths have stopped.
- `time_scales` finds how short the steps must be for a region, and until when.
"""
