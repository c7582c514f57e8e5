"""Makes `python -m nearload` the same as the `nearload` command."""

from nearload.cli import main

main()
