"""What to do: scenarios and their cost-effectiveness, budgets, cheapest change, optimal control.

For a policy file start at `study.py`. The name is plural because a package would hide a function.
"""
