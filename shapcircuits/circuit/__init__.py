"""What a circuit and a decision diagram are, their properties and their rewriting."""
