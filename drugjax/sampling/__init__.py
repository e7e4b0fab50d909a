"""From a log density to draws. Nothing here knows of compartments.

Start at `nuts.py`.
"""
