"""`python -m jdkf`, and the entry point of the installed command."""

import gc
import os
import signal
import sys

from jdkf import cli


def _prepare(cache: bool) -> None:
    from jdkf import _cache, _compile

    _compile.prefer_quick_compilation()
    if cache:
        _cache.enable_cache()
    gc.freeze()


def main() -> None:
    # Tracing makes a great many objects that JAX keeps. Searching them for cycles again and again,
    # and once more at exit, would take seconds.
    gc.set_threshold(200_000)
    status = cli.main(prepare=_prepare)
    if status == 128 + signal.SIGINT:
        # An ordinary exit would wait for the threads that are still compiling.
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    main()
