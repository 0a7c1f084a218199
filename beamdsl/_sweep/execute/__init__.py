"""Run the solves that a sweep lacks: here, in local processes, or on a cluster."""
