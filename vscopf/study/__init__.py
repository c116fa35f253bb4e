"""A study: its recipe, its keys and its edits, and the problem that it poses."""
