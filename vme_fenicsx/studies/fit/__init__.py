"""`vme fit`: the constants of a material, from uniaxial tests."""
