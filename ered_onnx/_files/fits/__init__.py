"""FITS. Plain and gzipped images are read here; astropy decodes tiles and edits headers."""
