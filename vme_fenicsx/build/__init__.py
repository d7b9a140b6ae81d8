"""From a `Model` to the objects with which one rank steps it."""
