"""Everything that leaves a simulation: results, frames, the history, checkpoints, progress and plots."""
