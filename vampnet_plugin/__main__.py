"""``python -m vampnet_plugin``."""

import sys

from vampnet_plugin.cli import main

sys.exit(main())
