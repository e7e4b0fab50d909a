"""What follows from the flows alone: R0, equilibria, bifurcations and local sensitivity.

Start at `reproduction.py`.
"""
