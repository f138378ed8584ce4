"""`python -m parcg.run problem.yaml` is `parcg run problem.yaml`."""

import sys

from parcg.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
