"""TIFF and GeoTIFF, streamed a few strips or tiles at a time."""
