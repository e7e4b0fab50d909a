"""The five papers' printed numbers, set against their own equations. Start at `reproduce.py`."""
