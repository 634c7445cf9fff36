"""Vector arithmetic, random numbers, weights and threads: nothing here knows a model."""
