"""The method `circuit`: the class of a model that compiles whole."""
