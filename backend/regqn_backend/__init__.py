"""The algorithms behind regqn, on NumPy and SciPy. Private: import `regqn` instead."""
