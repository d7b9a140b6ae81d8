"""The compiled code of a step: its C source, what generates more of it, and how it is called."""
