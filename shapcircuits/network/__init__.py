"""What a binarized network is, in exact integers."""
