"""Back ends that evaluate the internal force on every tile."""
