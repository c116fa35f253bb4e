"""PSS/E RAW, revisions 29 to 35. `layout` has the format, `records` parses it, and `read` gives it meaning."""
