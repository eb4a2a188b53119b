"""The CasADi adapter: symbolic models, and the `nlpsol` plugin that solves them."""
