"""Training binarized networks: wide ones by boosting, in `wide/`, and narrow ones with Keras."""
