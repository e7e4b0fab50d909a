"""From a spreadsheet or CSV to labelled cells, and on to a series. Nothing here knows of models.

One rule holds throughout: each number of the chosen series is used, or is left out by a key that
the user wrote, or causes an error that names it. Start at `series_table.py`, which applies the rule
to the entries that `down.py` and `across.py` find.
"""
