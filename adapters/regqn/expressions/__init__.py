"""Scalar expression graphs, from Pyomo or an .nl file, compiled to CasADi functions."""
