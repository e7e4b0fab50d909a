"""What a fit says: priors and observations, turned into a log density.

Start at `calibration.py` for what users write.
"""
