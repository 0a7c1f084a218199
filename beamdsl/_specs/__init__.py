"""What users declare. Each spec checks, prints and lowers itself."""
