"""What draws tell: summaries, diagnostics, identifiability and forecasts.

Start at `run.py`, which makes the draws, and `posterior.py`, which holds them.
"""
