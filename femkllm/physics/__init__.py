"""The continuous problem: the model, its potentials and its walls. Nothing here knows a mesh."""
