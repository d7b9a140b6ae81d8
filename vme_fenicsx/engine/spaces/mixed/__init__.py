"""The space of `adaptive`, in which some tiles are reduced and the others full."""
