"""What can be measured on a picture: its noise, its speckle, and its distance from another."""
