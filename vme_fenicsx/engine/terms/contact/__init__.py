"""Contact of the body with itself and with rigid bodies, by penalty springs with friction."""
