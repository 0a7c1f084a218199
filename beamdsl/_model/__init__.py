"""Specs and data → program → W → weights → Solution."""
