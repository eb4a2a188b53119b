"""The evidence behind each verdict other than success, and the conflict report."""
