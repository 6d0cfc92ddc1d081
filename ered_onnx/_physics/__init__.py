"""How observations come about: forward operators, noise and data terms."""
