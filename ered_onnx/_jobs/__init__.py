"""Restoring files and folders, here or on a cluster, and reporting on it."""
