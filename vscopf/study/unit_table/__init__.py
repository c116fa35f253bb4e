"""A table of generating units, in CSV or Excel."""
