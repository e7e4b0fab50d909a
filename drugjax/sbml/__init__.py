"""Models to and from SBML. Start at `reader.py` or `writer.py`."""
