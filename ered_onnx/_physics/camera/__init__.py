"""What a camera adds to a blur: a tone curve, clipping, and lights far brighter than white."""
