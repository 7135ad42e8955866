"""`python -m flexhost` is the `flexhost` command."""

from flexhost.cli.app import main

main()
