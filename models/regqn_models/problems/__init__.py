"""The definitions. Each function takes a number of variables n and returns a `Problem`.

Indices start at 0 in the code, and at 1 in the formulas of the docstrings.
"""
