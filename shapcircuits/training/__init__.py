"""Binarized networks trained with Keras."""
