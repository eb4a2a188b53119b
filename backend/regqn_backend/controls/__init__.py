"""Controls: each judges a trial and picks the next μ, radius or step length."""
