"""Rasters that are read through GDAL."""
