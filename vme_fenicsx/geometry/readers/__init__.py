"""A reader for each mesh format. Each returns a `RawMesh`, or raises `InputError`."""
