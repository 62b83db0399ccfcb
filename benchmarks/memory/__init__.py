"""The long-memory reservoirs: their speed, and permuted MNIST."""
