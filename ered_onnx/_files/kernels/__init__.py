"""Reading and writing blur kernels (PSFs)."""
