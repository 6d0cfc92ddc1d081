"""The blur of a z-stack, its PSFs, and its data steps. Volumes are Z×Y×X."""
