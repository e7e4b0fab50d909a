"""Charts for hierarchies: a few hyperparameters, and thousands of latent unknowns.

Start at `bend.py`, the map itself. `tiers.py` orders the latent unknowns, `build.py` fits the map,
and `search.py` finds the hyperparameters at which to fit it.
"""
