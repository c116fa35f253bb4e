"""The problem as equations. Start with `equations`."""
