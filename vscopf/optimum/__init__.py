"""Solvers that use the structure of the problem: the hybrid search, and the lower bound."""
