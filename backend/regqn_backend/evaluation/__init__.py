"""Calls of the user's functions, and what differences can tell about them."""
