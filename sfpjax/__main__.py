"""`python -m sfpjax`, the same as the command `sfpjax`."""

import sys

from sfpjax._cli import main

if __name__ == "__main__":
    sys.exit(main())
