"""The paper's five tables, for any model and images."""
