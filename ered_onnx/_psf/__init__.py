"""Estimating the blur kernel, or point spread function, of an image from the image alone."""
