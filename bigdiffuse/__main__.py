import sys

from bigdiffuse.cli.main import main

sys.exit(main())
