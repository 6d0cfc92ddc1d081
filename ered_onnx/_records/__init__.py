"""The records that the layers hand to each other: settings, observations, plans, results."""
