"""MATPOWER's `.mat` files, read as the fields of a case."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

from lapso_torch.errors import InputError
from lapso_torch.formats.limits import check_bytes, read_bytes

_HEADER_BYTES, _CHUNK_BYTES = 128, 16_384
_COMPRESSED = 15  # the type of a zlib-compressed element in a MAT-file


def read_mat(path: Path) -> dict[str, Any]:
    """Read the case in a MAT-file: one struct, or the tables as variables of their own."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    data = read_bytes(path)
    try:
        _check_unpacked_size(data)
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    except InputError:
        raise
    except NotImplementedError:
        raise InputError("MAT-files of version 7.3 are not read. Save it with save(..., '-v7').") from None
    except (MatReadError, ValueError, TypeError, IndexError, OSError, zlib.error) as error:
        raise InputError(
            f"This is not a readable MAT-file ({error}). Save it with save(..., '-v7')."
        ) from None
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"The file holds several cases ({', '.join(cases)}). Name the one to read `mpc`.")
    return cases.get("mpc") or next(iter(cases.values()), variables)


def _check_unpacked_size(data: bytes) -> None:
    """Count what all the compressed variables unpack to, without keeping it."""
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    position, total = _HEADER_BYTES, 0
    while order and position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        start, position = position + 8, position + 8 + size
        if kind == _COMPRESSED:
            stream, packed = zlib.decompressobj(), memoryview(data)[start:position]
            for at in range(0, len(packed), _CHUNK_BYTES):
                total += len(stream.decompress(packed[at : at + _CHUNK_BYTES]))
                check_bytes(total, unpacked=True)
