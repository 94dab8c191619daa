"""The route `obdd`: the ways from a network to a decision diagram, and how large that will be."""
