"""`vme static`."""

from vme_fenicsx.cli.long_job import long_command

command = long_command(
    "static", "Follow the stable equilibrium under a changing load, through buckling."
)
