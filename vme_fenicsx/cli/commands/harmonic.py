"""`vme harmonic`."""

from vme_fenicsx.cli.long_job import long_command

command = long_command(
    "harmonic", "Compute the steady response to oscillating loads, at each of some frequencies."
)
