"""Small Keras, Larq and QKeras models, written as their .h5 files without any of those libraries."""

import json

import h5py

from shapcircuits.loading import load_network


def layer(kind, module=None, weights=(), **options):
    """A serialized layer and its weights. With no module it states none, as Keras 2 writes it."""
    stated = {} if module is None else {"module": module}
    return {"class_name": kind, "config": options, **stated}, weights


def load_layers(folder, n_inputs, *layers, inputs="numbers", **options):
    """The network of a Sequential of these layers, which are named l1, l2 and so on."""
    entries = []
    with h5py.File(folder / "a.h5", "w") as file:
        for number, (entry, weights) in enumerate([layer("InputLayer", batch_shape=[None, n_inputs]), *layers]):
            entries.append(entry | {"config": entry["config"] | {"name": f"l{number}"}})
            group = file.create_group(f"model_weights/l{number}")
            arrays = {f"w{position}": array for position, array in enumerate(weights)}
            group.update(arrays)
            group.attrs["weight_names"] = list(arrays)
        file.attrs["model_config"] = json.dumps({"class_name": "Sequential", "config": {"layers": entries}})
    return load_network(folder / "a.h5", inputs=inputs, **options)
