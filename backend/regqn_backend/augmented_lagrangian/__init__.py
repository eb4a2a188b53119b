"""The method of multipliers, which needs only products with the Jacobian."""
