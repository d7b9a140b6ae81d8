"""The back end that runs captured programs on an NVIDIA GPU, or on its emulation for tests."""
