"""drugjax's own TOML files and stored results. Start at `model_file.py` or `fit_file.py`."""
