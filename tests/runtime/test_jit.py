import importlib
import sys

import numba
import pytest

from shapcircuits.runtime.jit import source_stamp

FILES = {
    "top.py": "from pack.deep.er.middle import (\n    step,\n)\n",
    "deep/er/middle.py": "from pack.deep import constants\nfrom pack.top import name\n",
    "deep/constants.py": "LANES = 8\n",
    "unrelated.py": "",
}


def stamp(folder, edited=None):
    for name, text in FILES.items():
        path = folder / "pack" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "# edited\n" * (name == edited))
    return source_stamp(folder / "pack", "pack.top")


@pytest.mark.parametrize("edited", FILES)
def test_a_kernel_is_compiled_again_after_an_edit_to_what_it_imports(tmp_path, edited):
    assert (stamp(tmp_path / "before") == stamp(tmp_path / "after", edited)) == (edited == "unrelated.py")


KERNEL = """
from shapcircuits.runtime.jit import kernel

@kernel
def tripled(number):
    return 3 * number + 0x1234567
"""


def flipped_in_the_code(content):
    """The file still unpickles, and its machine code adds another number."""
    constant = (0x1234567).to_bytes(4, "little")
    return content.replace(constant, (0x1234568).to_bytes(4, "little"))


DAMAGE = {
    "emptied": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "overwritten": lambda content: bytes(reversed(content)),
    "flipped": flipped_in_the_code,
    "pointing elsewhere": lambda content: content.replace(b".1.nbc", b".2.nbc"),
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_in_the_cache_is_replaced(tmp_path, monkeypatch, suffix, damage):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "tripling.py").write_text(KERNEL)

    def new_kernel():
        monkeypatch.delitem(sys.modules, "tripling", raising=False)
        return importlib.import_module("tripling").tripled

    first = new_kernel()
    assert (first(1), first(0.5)) == (0x123456A, 0x1234568 + 0.5)
    for path in (tmp_path / "cache").rglob(f"*.{suffix}"):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert repr(new_kernel()(1)) == repr(0x123456A)
    mended = new_kernel()
    assert mended(1) == 0x123456A and not mended.stats.cache_misses
