"""The ways to run: `solve`, `Simulation`, `load`, `compare` and `estimate_error`, on one driver."""
