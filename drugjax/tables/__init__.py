"""From a spreadsheet or CSV to labelled cells, and on to a series. Nothing here knows of models.

Start at `series_table.py`.
"""
