"""The cache of compiled code, tried on a function that compiles quickly."""

import importlib.util
import sys

import numba
import numpy as np
import pytest
from numba.core.codegen import JITCPUCodegen

from lapso_torch.solvers.native.kernel import kernel

SOURCE = """
import numba
from numba.extending import intrinsic

@intrinsic
def store(typing, address):
    def build(context, builder, signature, args):
        builder.store(args[0].type(42), builder.inttoptr(args[0], args[0].type.as_pointer()))
    return numba.void(numba.int64), build

def answer(address):
    store(address)
"""


@pytest.fixture
def cache_hits(tmp_path, monkeypatch):
    """Loads or compiles the function as a new process would, runs it, and tells which it was."""
    (tmp_path / "tiny.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
    monkeypatch.setitem(sys.modules, "tiny", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)

    def run():
        entry, result = kernel.__wrapped__(module.answer), np.zeros(1, np.int64)
        entry.ctypes(result.ctypes.data)
        assert result[0] == 42
        return entry.cache_hits

    return run


def zeroed(content):
    start = max(content.find(b"\x7fELF"), 0) + 64
    return content[:start] + bytes(256) + content[start + 256 :]


DAMAGE = {
    "emptied": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeroed": zeroed,
    "misnamed": lambda content: content.replace(b"tiny", b"t\0ny"),
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_compiled_again_and_replaced(cache_hits, tmp_path, suffix, damage):
    assert cache_hits() == 0
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [cache_hits(), cache_hits()] == [0, 1]


def test_another_kind_of_processor_has_files_of_its_own(cache_hits, tmp_path, monkeypatch):
    cache_hits()
    own = {file: file.read_bytes() for file in tmp_path.rglob("*.nb?")}
    with monkeypatch.context() as patch:
        patch.setattr(JITCPUCodegen, "_get_host_cpu_name", lambda self: "another")
        assert [cache_hits(), cache_hits()] == [0, 1]
    assert all(file.read_bytes() == content for file, content in own.items())
    assert cache_hits() == 1
    (mine,), (theirs,) = (
        [file for file in tmp_path.rglob("*.nbc") if (file in own) == ours] for ours in (1, 0)
    )
    mine.write_bytes(theirs.read_bytes())
    assert cache_hits() == 0
