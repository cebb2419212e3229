"""Create the virtual environment, or say what this Python lacks."""

import importlib.util
import sys
import venv

OLDEST = (3, 11)

if sys.version_info < OLDEST:
    sys.exit("microgrid-edge needs Python 3.11 or later: run `make PYTHON=python3.11 ...`")
if importlib.util.find_spec("ensurepip") is None:
    sys.exit("This Python was installed without its venv module: on Debian, install python3-venv")
venv.create(sys.argv[1], with_pip=True, symlinks=True)
