"""MATPOWER's `.mat` files, read as the fields of a case."""

import io
import zlib
from pathlib import Path
from typing import Any

from lapso_torch.errors import InputError
from lapso_torch.formats.limits import read_bytes


def read_mat(path: Path) -> dict[str, Any]:
    """The fields of the case in a MAT-file: one struct, or the tables as variables of their own."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    data = read_bytes(path)
    try:
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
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
