"""pandapower nets, in and out."""

from vscopf._util.libraries import require_tested

require_tested("pandapower")
