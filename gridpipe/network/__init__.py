"""Trees, conductors, power flow and the learned model."""
