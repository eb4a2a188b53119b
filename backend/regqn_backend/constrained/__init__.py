"""General constraints: rows that are bounds, and an augmented Lagrangian for the rest."""
