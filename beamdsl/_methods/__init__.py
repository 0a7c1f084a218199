"""Methods built on models, and the baselines that they are compared with."""
