import json
import sys

import pytest

from lapso_torch.errors import InputError
from lapso_torch.grid import load_grid
from tests.grid.cases import workbook


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("case.RAW", "0, 100.0, 33", "PSS/E RAW.*psse2mpc"),
        ("case.txt", "0, 100.0\n0 / End of Bus data, Begin Load data", "PSS/E RAW"),
        ("ieee14cdf.txt", "BUS DATA FOLLOWS   14 ITEMS", "Common Data Format.*cdf2mpc"),
        ("case.pwb", "?", "PowerWorld"),
        ("model_EQ.xml", "<rdf/>", "CGMES.*from_cim"),
        ("network.h5", "?", "PyPSA HDF5.*export_to_netcdf"),
        ("net.p", "?", "pickle.*if you trust"),
        ("case.json", json.dumps({"per_unit": True, "bus": {"1": {}}}), "PowerModels JSON.*export_matpower"),
        ("case.json", json.dumps({"network": {"caseid": {}}}), "RAWX"),
        ("notes.txt", "hello", "ends in one of"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_a_converter(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_grid(tmp_path / name)


def test_other_tools_folders_and_workbooks_are_named(tmp_path):
    (tmp_path / "buses.csv").write_text("name\n")
    with pytest.raises(InputError, match="PyPSA CSV"):
        load_grid(tmp_path)
    for titles, name in (
        (("bus", "gen", "line", "ext_grid"), "pandapower"),
        (("buses", "snapshots"), "PyPSA"),
    ):
        with pytest.raises(InputError, match=f"{name} workbook"):
            load_grid(workbook(tmp_path / "net.xlsx", {title: [] for title in titles}))


def test_a_pandapower_file_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    (tmp_path / "net.json").write_text(json.dumps({"_class": "pandapowerNet", "_object": {}}))
    with pytest.raises(InputError, match=r'pip install "lapso-torch\[pandapower\]"'):
        load_grid(tmp_path / "net.json")
