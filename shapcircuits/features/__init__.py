"""Variables and their levels, the column encoder, and regions of the input space."""
