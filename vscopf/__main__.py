"""The `vscopf` command as a process of its own, which is also `python -m vscopf`."""

import signal
import sys
from types import ModuleType

from vscopf.cli import main


def command() -> int:
    """Keep pandapower from importing what the command will not use, which is nearly half of its import."""
    sys.modules["pandapower.estimation"] = ModuleType("pandapower.estimation")
    if sys.argv[1:2] == ["solve"]:  # it draws nothing, and to pandapower matplotlib is optional
        sys.modules["matplotlib"] = None  # type: ignore[assignment]
    status = main()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # all is done, and it would only break off the closing of the workers
    return status


if __name__ == "__main__":
    sys.exit(command())
