"""The ways to run: `solve`, `Simulation`, `load` and `compare`, on one driver."""
