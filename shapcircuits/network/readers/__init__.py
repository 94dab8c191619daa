"""Readers of other tools' networks. Each translates its format to a `ModelGraph`, which `models.stack_of` lowers."""
