"""The model itself, run on many coalitions at once. `enumeration` takes all of them, and an estimate random ones."""
