"""What can be measured on an image: its noise, its speckle, and its distance from another."""
