"""The plain numeric semidefinite program, and its changes of basis."""
