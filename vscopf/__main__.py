"""`python -m vscopf`."""

import sys

from vscopf.cli import main

sys.exit(main())
