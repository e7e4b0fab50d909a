"""What a model is: compartments, flows and the expression language.

Start at `model.py` for what users write, and `equations.py` for what the rest of drugjax reads.
"""
