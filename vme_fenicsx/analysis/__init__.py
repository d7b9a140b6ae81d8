"""Questions that are answered without steps in time."""
