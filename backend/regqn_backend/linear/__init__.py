"""Linear algebra: long vectors, threads, orderings and factors."""
