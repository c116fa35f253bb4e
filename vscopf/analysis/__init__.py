"""The calls that a user makes, and what they return."""
