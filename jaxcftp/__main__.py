"""Lets `python -m jaxcftp` run the `jaxcftp` command."""

import sys

from jaxcftp.cli import main

if __name__ == "__main__":
    sys.exit(main())
