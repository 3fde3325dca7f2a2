"""What is measured of a solution, on either backend: the history, norms and orders of convergence."""

from femkllm.diagnostics.norms import convergence_orders, fitted_order, h1_norm, l2_in_time, l2_norm

__all__ = ["convergence_orders", "fitted_order", "h1_norm", "l2_in_time", "l2_norm"]
