"""From a start to a verdict."""
