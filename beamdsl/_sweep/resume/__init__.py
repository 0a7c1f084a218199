"""Tell whether a file holds this sweep, and go on from what it holds."""
