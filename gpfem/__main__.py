"""`python -m gpfem`."""

import sys

from gpfem.cli.main import main

sys.exit(main())
