"""A model through time: steps, switches, gradients and batches.

Start at `simulate.py`. Everything else calls `integrate.py`.
"""
