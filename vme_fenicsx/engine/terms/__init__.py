"""Everything but the material that puts a force on the body."""
