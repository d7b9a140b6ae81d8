"""The names of what a run can write. The schema shares them, so this imports no library."""

from typing import Literal

FrameField = Literal[
    "displacement", "displacement_coarse", "displacement_fine", "velocity", "cauchy_stress", "J",
    "von_mises_stress", "plastic_strain", "damage", "region", "tile",
]  # fmt: skip
Quantity = Literal[
    "displacement", "velocity", "stress", "strain", "von_mises_stress", "plastic_strain"
]
