"""General constraints: constraints that are bounds, and an augmented Lagrangian for the rest."""
