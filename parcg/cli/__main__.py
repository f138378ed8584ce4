"""`python -m parcg.cli` is the `parcg` command."""

import sys

from parcg.cli import main

sys.exit(main())
