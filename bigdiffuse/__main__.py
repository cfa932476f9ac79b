import sys

from bigdiffuse.cli.main import command

sys.exit(command())
