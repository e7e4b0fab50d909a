"""The public functions that join numerical work to files, plots and progress bars."""
