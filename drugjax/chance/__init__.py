"""Chance: a model's flows as jumps of one person each.

`process` restates the equations, `exact` and `leap` each take one step of one run, and `walk` takes
a block of runs through time. Start at `paths`, which runs blocks, or at `extinction`.
"""
