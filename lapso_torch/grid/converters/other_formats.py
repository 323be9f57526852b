"""Known formats that are not read: each gets a message that names it and a way to convert it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lapso_torch.errors import InputError

_SAVE_JSON = "and save the network with pandapower.to_json"
_PSSE = "PSS/E RAW", "MATPOWER's psse2mpc, and save the case with savecase"
_CDF = "IEEE Common Data Format", "MATPOWER's cdf2mpc, and save the case with savecase"
_RAWX = "PSS/E RAWX", "pypowsybl: network.load(file).save('case.mat', format='MATPOWER')"
_SCRIPT = "PYPOWER script", "Python: import it, and pass the dict that it returns to load_grid"
_PYPSA = "PyPSA itself: pypsa.Network(path).export_to_netcdf('network.nc')"
# By their endings: the format's name, and what converts it.
_FORMATS = {
    ".raw": _PSSE,
    ".rawx": _RAWX,
    ".sav": ("PSS/E or PSLF saved case", f"that program to RAW, then {_PSSE[1]}"),
    ".cdf .cf": _CDF,
    ".epc": ("PSLF EPC", f"PSLF or PowerWorld to PSS/E RAW, then {_PSSE[1]}"),
    ".pwb .aux": ("PowerWorld", "PowerWorld Simulator, which saves MATPOWER .m files"),
    ".pfd .dgs": ("PowerFactory", f"pandapower's PowerFactory converter, {_SAVE_JSON}"),
    ".xml .rdf .zip": ("CIM (CGMES)", f"pandapower's from_cim, {_SAVE_JSON}"),
    ".uct .ucte": ("UCTE-DEF", f"pandapower's from_ucte, {_SAVE_JSON}"),
    ".xiidm .iidm .jiidm .biidm": ("PowSyBl IIDM", _RAWX[1]),
    ".dss .glm": ("OpenDSS or GridLAB-D", "a balanced equivalent of the feeder, as a MATPOWER case"),
    ".h5 .hdf5": ("PyPSA HDF5", _PYPSA),
    ".p .pkl .pickle": ("pickle", f"pandapower.from_pickle, if you trust the file, {_SAVE_JSON}"),
    ".xls .xlsb .ods": ("spreadsheet", "a spreadsheet program, by saving it as .xlsx"),
}
_SIGNATURES = {b"END OF BUS DATA": _PSSE, b"BUS DATA FOLLOWS": _CDF, b'PPC["BRANCH"] =': _SCRIPT}
_SEARCHED_BYTES = 2**24


def refuse_known_file(path: Path) -> None:
    """Raise if `path`, which has no ending that is read, looks like a known format."""
    if path.is_dir():
        if (path / "buses.csv").is_file():
            raise _refusal("PyPSA CSV", _PYPSA)
        return
    with path.open("rb") as file:
        start = file.read(_SEARCHED_BYTES).upper()
    known = [found for signature, found in _SIGNATURES.items() if signature in start]
    known += [found for endings, found in _FORMATS.items() if path.suffix.lower() in endings.split()]
    if known:
        raise _refusal(*known[0])


def refuse_known_json(content: Mapping[str, Any]) -> None:
    if isinstance(content.get("bus"), Mapping) and "per_unit" in content:
        raise _refusal("PowerModels JSON", "PowerModels' export_matpower")
    if "thermal_generators" in content:
        raise InputError(
            "This is a pglib-uc instance, which holds a day as well as a grid. Read it with "
            "lapso_torch.operations.read_pglib_uc."
        )
    if isinstance(content.get("network"), Mapping) and "caseid" in content["network"]:
        raise _refusal(*_RAWX)


def refuse_known_workbook(titles: set[str]) -> None:
    """Raise if the `titles` of the sheets that are not read belong to another tool's workbook."""
    if {"line", "ext_grid"} <= titles:
        raise _refusal("pandapower workbook", f"pandapower.from_excel, {_SAVE_JSON}")
    if "snapshots" in titles:
        raise _refusal("PyPSA workbook", _PYPSA)


def _refusal(name: str, converter: str) -> InputError:
    return InputError(f"This looks like the {name} format, which is not read. Convert it with {converter}.")
