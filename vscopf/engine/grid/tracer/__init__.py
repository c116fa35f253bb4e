"""The continuation kernel, by predictor and corrector. `loop` tells the method."""
