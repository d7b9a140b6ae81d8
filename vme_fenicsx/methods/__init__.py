"""What each method adds to the engine."""
