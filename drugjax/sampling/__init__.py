"""From a log density to draws. Nothing here knows of compartments.

`target.py` says what a density is. `survey.py` finds its modes and a chart for each, in which
`chains.py` runs NUTS and `approximate.py` fits a normal curve.
"""
