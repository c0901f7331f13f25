import sys

from dolfinx_fosls.cli import main

sys.exit(main())
