"""Denoising, deblurring and upscaling of images from cameras and instruments."""
