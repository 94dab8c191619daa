"""Narrow training: a few units, fitted with Keras, whose class compiles to a circuit. It needs TensorFlow."""
