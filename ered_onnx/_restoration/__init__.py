"""From settings and an observation to a restored picture, tile by tile."""
