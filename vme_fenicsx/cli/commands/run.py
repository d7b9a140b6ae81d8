"""`vme run`."""

from vme_fenicsx.cli.long_job import long_command

command = long_command("run", "Simulate the motion of a case in time.")
