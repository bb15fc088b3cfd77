"""`python -m ringport.serve`."""

import sys

from . import main

sys.exit(main())
