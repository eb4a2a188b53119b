"""Steps: each turns the gradient and what it has learnt into a proposal."""
