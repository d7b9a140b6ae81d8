"""`python -m vme_fenicsx` is the `vme` command."""

from vme_fenicsx.cli import main

main()
