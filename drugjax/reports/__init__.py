"""Plots and HTML pages. Start at `page.py`."""
