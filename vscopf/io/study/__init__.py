"""Study files and unit tables."""
