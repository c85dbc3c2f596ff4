"""`python -m jdkf`, and the entry point of the installed command."""

import gc
import sys

from jdkf import _compile, cli


def main() -> None:
    _compile.prefer_quick_compilation()
    # Tracing makes a great many objects that JAX keeps. Searching them for cycles again and again,
    # and once more at exit, would take seconds.
    gc.freeze()
    gc.set_threshold(200_000)
    status = cli.main()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    main()
