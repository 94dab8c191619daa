"""Training binarized networks: wide ones in `wide/`, narrow ones in `narrow/`, and here what both share."""
