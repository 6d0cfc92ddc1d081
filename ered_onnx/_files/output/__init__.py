"""From a result's rows of floats to the samples that a file stores."""
