"""The command line."""

import sys

from tools.gpu_check.table import main

sys.exit(main())
