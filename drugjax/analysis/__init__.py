"""What follows from the flows alone: R0, equilibria, bifurcations and local sensitivity.

Start at `reproduction.py`, which takes F and V from `generations.py` at the state from
`drug_free.py`. `equilibria.py`, `bifurcation.py` and `sensitivity.py` are the other ways in.
"""
