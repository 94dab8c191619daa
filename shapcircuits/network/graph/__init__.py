"""The way from a model's layers to a `Network`: `nodes`, then `passes`, then `lowering` and `last_layer`."""
