"""Training data and differentiable solvers, for the scripts that make the shipped models."""
