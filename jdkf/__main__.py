"""`python -m jdkf`, and the entry point of the installed command."""

import gc
import os
import signal
import sys

from jdkf import _compile, cli


def main() -> None:
    _compile.prefer_quick_compilation()
    # Tracing makes a great many objects that JAX keeps. Searching them for cycles again and again,
    # and once more at exit, would take seconds.
    gc.freeze()
    gc.set_threshold(200_000)
    status = cli.main()
    if status == 128 + signal.SIGINT:
        # An ordinary exit would wait for the threads that are still compiling.
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    main()
