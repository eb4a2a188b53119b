"""Loops over entries, each written twice: in NumPy here, and in C++ under native/.

The NumPy function is the specification, and runs where nothing was compiled. A kernel decides
nothing: its caller passes every constant. This package imports nothing else of regqn.
"""
