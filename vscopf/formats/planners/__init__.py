"""Planners' files. `raw` and `powsybl` each fill a `draft`, which `stored` checks against the file's own solution."""
