"""`vme crush`."""

from vme_fenicsx.cli.long_job import long_command

command = long_command(
    "crush", "Crush a case's tiles between two platens, for their stress-strain curve."
)
