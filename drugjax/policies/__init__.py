"""What to do: the cheapest change and optimal control.

The name is plural because a package would hide a function of the same name.
"""
