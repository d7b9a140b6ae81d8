"""The space of full tiles whose mass has gradient inertia added."""
