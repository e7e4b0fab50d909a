"""One calculation over many parameter sets: designs, chunks, devices and Dask.

Start at `job.py`.
"""
