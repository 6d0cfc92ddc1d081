"""Deconvolving and denoising z-stacks as volumes: their decisions, their tiles and their prior."""
