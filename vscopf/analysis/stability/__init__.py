"""How far an operating point is from voltage collapse, and what would move that."""
