"""The command."""

import os
import sys

from jcoldice.cli.app import app
from jcoldice.host.compiling import still_compiling


def main() -> None:
    try:
        app(prog_name="jcoldice")
    except SystemExit as end:
        if still_compiling() and isinstance(end.code, int):  # for a capacity that the run never needed
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(end.code)
        raise


if __name__ == "__main__":
    main()
