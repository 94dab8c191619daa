"""Files that users take for models, but that no reader here reads: what each is, and the way forward.

They are told by their first bytes and by the names in a zip. Nothing is unpacked or unpickled.
"""

import re
import zipfile
from pathlib import Path

from shapcircuits.errors import InputError
from shapcircuits.runtime.files import ZIP_FAULTS, ZIP_START, PathLike, format_suffix, open_decompressed, reading

_BY_HAND = "pass its weights to Network.from_dense or a LayerStack, and save that network as .json"
_FROM_TORCH = (
    "If you trust it, load it in Python, and give the JSON that these lines save:\n"
    "    module = YourModule()\n"
    "    module.load_state_dict({})\n"
    '    sc.Network.from_torch(module, example_rows).save("network.json")'
)

_NUMPY = f"a NumPy file (.npz or .npy), which holds arrays but no layers. Open it with numpy.load, {_BY_HAND}"
_PYTORCH = "a PyTorch file, which is never opened, since that could run code. " + _FROM_TORCH.format("torch.load(path)")
_SAFETENSORS = "a safetensors file, which holds weights but no layers. " + _FROM_TORCH.format(
    "safetensors.torch.load_file(path)"
)
_PICKLE = (
    "a Python pickle, which is never opened, since that could run code. If you trust it, load it in Python, and save "
    "a network with Network.save, a fitted estimator with .network_.save, or a Keras model as .keras"
)
_TFLITE = (
    "a TensorFlow Lite model (.tflite), which is not read. Give the Keras model that it was made from, saved as .keras "
    "or .h5, or convert it to .onnx with tf2onnx"
)
_SAVED_MODEL = (
    "a TensorFlow SavedModel or graph, which is not read. Save the Keras model as .keras or .h5, or convert it to "
    ".onnx with tf2onnx"
)
_CHECKPOINT = (
    "a training checkpoint, which is not read. Restore the model from it, and save that as .keras, or export it as "
    ".onnx"
)
_OTHER_RUNTIME = "a model converted for {}, which is not read. Give the original model, as .onnx, .keras or .h5"
_TABLE = "a table, where a model is expected. Give the model first, or train one on this table"

_START_BYTES = 512
_BY_START = {
    rb"\x93NUMPY": _NUMPY,
    # Before PyTorch wrote zips, it began each file with a pickle of this number.
    rb"\x80[\x02-\x05].{0,9}\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19": _PYTORCH,
    rb"\x80[\x02-\x05]": _PICKLE,
    rb".{4}TFL3": _TFLITE,
    rb'.{4}\0{4}\{"': _SAFETENSORS,  # The length of a header in JSON, in eight bytes, and then that header.
    rb".{4}ORTM": _OTHER_RUNTIME.format("ONNX Runtime (.ort)"),
    rb"GGUF": _OTHER_RUNTIME.format("GGML (.gguf)"),
    rb"PAR1": _TABLE,
}
_BY_ZIP_MEMBER = {
    r"[^/]+/(?:data\.pkl|archive_format)": _PYTORCH,
    r"(?:.*/)?saved_model\.pb": _SAVED_MODEL,
    r"xl/workbook\.xml": _TABLE,
}
_BY_SUFFIX = {
    **dict.fromkeys((".npz", ".npy"), _NUMPY),
    **dict.fromkeys((".pt", ".pth", ".pt2"), _PYTORCH),
    **dict.fromkeys((".pkl", ".pickle", ".joblib"), _PICKLE),
    **dict.fromkeys((".pb", ".pbtxt"), _SAVED_MODEL),
    **dict.fromkeys((".ckpt", ".index"), _CHECKPOINT),
    **dict.fromkeys((".csv", ".tsv", ".jsonl"), _TABLE),
    ".safetensors": _SAFETENSORS,
    ".tflite": _TFLITE,
    ".mlmodel": _OTHER_RUNTIME.format("Core ML"),
}
_SAVED_MODEL_FILES = ("saved_model.pb", "saved_model.pbtxt")


def refuse_other_format(path: PathLike) -> None:
    """Refuse a file or a folder whose content shows one of these formats, whatever its name."""
    with reading(path) as file:
        what = _by_content(file)
        if what:
            raise InputError(f"this is {what}")


def unknown_format(path: PathLike, otherwise: str) -> InputError:
    """The error for a file whose content is nothing known: about what its suffix suggests, or `otherwise`."""
    what = _BY_SUFFIX.get(format_suffix(path))
    cause = f"this is no model in a known format. By its name, it is {what}" if what else otherwise
    return InputError(cause, file=path)


def _by_content(path: Path) -> str | None:
    if path.is_dir():
        is_saved_model = any((path / name).is_file() for name in _SAVED_MODEL_FILES)
        return _SAVED_MODEL if is_saved_model else None
    with open_decompressed(path) as stream:
        start = stream.read(_START_BYTES)
    if start.startswith(ZIP_START):
        return _by_members(path)
    return next((what for pattern, what in _BY_START.items() if re.match(pattern, start, re.DOTALL)), None)


def _by_members(path: Path) -> str | None:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except ZIP_FAULTS:
        return None  # The reader that its name calls for reports the damage.
    if names and all(name.endswith(".npy") for name in names):
        return _NUMPY
    for pattern, what in _BY_ZIP_MEMBER.items():
        if any(re.fullmatch(pattern, name) for name in names):
            return what
    return None
