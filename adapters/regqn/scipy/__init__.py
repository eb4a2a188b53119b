"""The SciPy-style interface."""
