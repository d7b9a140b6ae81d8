"""A whole run: from a case to a folder of results."""
