"""What a file says besides its pixels, and how that is carried over to a result."""
