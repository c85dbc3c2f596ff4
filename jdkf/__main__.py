"""`python -m jdkf`, and the entry point of the installed command."""

import sys

from jdkf import _compile, cli


def main() -> None:
    _compile.prefer_quick_compilation()
    sys.exit(cli.main())


if __name__ == "__main__":
    main()
