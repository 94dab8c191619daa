"""Network to circuit, one module a route or method."""
