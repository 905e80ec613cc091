import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from gridpipe.cli import main
from gridpipe.errors import InputError
from gridpipe.readings import ReadOptions
from gridpipe.readings.tables.branches import branch_rows
from gridpipe.readings.tables.table import Table
from gridpipe_tests.readings.samples import remedies, write

CLEAN = {"r_ohm": 0.02, "x_ohm": 0.008, "length_m": 100.0}


def branches(tmp_path, header, *rows, **settings):
    ends = ["a,b", "b,c", "c,a"]
    lines = [f"from,to,{header}", *(r if r[0] == "," else f"{ends.pop(0)},{r}" for r in rows)]
    path = write(tmp_path / "b.csv", "\n".join(lines))
    return branch_rows(Table(path, "records", ReadOptions(**settings)), None)


@pytest.mark.parametrize(
    "lines",
    [
        ("r_ohm,x_ohm,length_m", "0.02,0.008,100"),
        ("Length (ft),R (ohm/mile),X [Ω/mi]", "328.084,0.321869,0.1287475"),
        ("Length,R,X", ",,m,mOhm,mΩ", "100,20,8"),
        ("length_km,R1 (ohms per 1000 ft),x_mohm_per_m", "0.1,0.06096,0.08"),
        ("length,units,r_ohm_per_km,x_ohm_per_km", "0.328084,kft,0.2,0.08"),
        ("length,R,x_ohm", "0.1 km,20 mΩ,8 mohm"),
    ],
)
def test_units(tmp_path, lines):
    found = branches(tmp_path, *lines)
    assert found[list(CLEAN)].iloc[0].to_dict() == pytest.approx(CLEAN, rel=1e-5)


def test_a_pandapower_line_table(tmp_path):
    header = "name,length_km,r_ohm_per_km,c_nf_per_km,max_i_ka,df,parallel,type,in_service"
    row = branches(tmp_path, header, "L1,0.1,0.2,210,0.3,0.8,2,cs,True").iloc[0]
    assert (row.line_id, row.parallel, row.in_service) == ("L1", 2, True)
    assert (row.r_ohm, row.rating_a) == pytest.approx((0.02, 240))


@pytest.mark.parametrize(
    ("header", "closed", "other"),
    [
        ("status", "In Service", "Abandoned"),
        ("Normal State", "Normally Closed", "Normally Open"),
        ("enabled", "", "false"),
        ("normally_open", "N", "Y"),
    ],
)
def test_states(tmp_path, header, closed, other):
    found = branches(tmp_path, f"r_ohm,{header}", f"1,{closed}", f"1,{other}")
    assert found.in_service.tolist() == [True, False]


@pytest.mark.parametrize(
    ("lines", "word", "field", "expected"),
    [
        (("SHAPE_Length", "100", "200"), "length_ft", "length_m", [30.48, 60.96]),
        (("R", "20", "30"), "r_mohm", "r_ohm", [0.02, 0.03]),
        (("r_ohm", ",,mOhm", "20", "30"), "ignore", "r_ohm", [np.nan, np.nan]),
        (("R (%)", "1.5", "2.5"), "ignore", "r_ohm", [np.nan, np.nan]),
        (("Anzahl", "1", "2"), "parallel", "parallel", [1, 2]),
        (("kV", "11", "0.4"), "base_ll", "base_v", [11e3 / 3**0.5, 400 / 3**0.5]),
        (("r_ohm,status", "1,Active", "2,Active", "3,Mothballed"), "keep", "r_ohm", [1, 2]),
        (("r_ohm,remark", "1,ok", "2,ok", "3,Abandoned"), "keep", "r_ohm", [1, 2]),
    ],
)
def test_what_could_change_an_impedance_is_asked_about(tmp_path, lines, word, field, expected):
    with pytest.raises(InputError) as caught:
        branches(tmp_path, *lines)
    [answers] = remedies(str(caught.value))
    found = branches(tmp_path, *lines, **next(a for a in answers if word in str(a)))
    np.testing.assert_allclose(found[field], expected)


def test_settings_for_the_readings_leave_the_records_alone(tmp_path):
    settings = {"columns": {"status": "quality"}, "keep": {"status": ["A"]}}
    found = branches(tmp_path, "status", "closed", "open", **settings)
    assert found.in_service.tolist() == [True, False]


def test_inspect_writes_the_register_and_the_records_in_their_clean_forms(tmp_path):
    records = "From,To,R (mOhm),parallel,Status,Meter\nt,a,20,2,,1\na,b,5,1,,2\nb,t,9,1,Open,\n"
    paths = {
        "--records": write(tmp_path / "r.csv", records),
        "--meters": write(tmp_path / "m.csv", "Meter No;Phase;Fuse\n1;R;3x25\n2;W;63 A\n"),
        "--out-records": tmp_path / "records.csv",
        "--out-meters": tmp_path / "meters.csv",
    }
    arguments = ["inspect", *(str(word) for pair in paths.items() for word in pair)]
    result = CliRunner().invoke(main, arguments, env={"GRIDPIPE_HOME": str(tmp_path / "home")})
    assert 'columns."records: R (mOhm)" = "r_mohm"' in result.stdout
    tree, meters = pd.read_csv(paths["--out-records"]), pd.read_csv(paths["--out-meters"])
    assert tree[["to_bus", "r_ohm"]].to_numpy().tolist() == [["a", 0.01], ["b", 0.005]]
    assert meters[["phase", "fuse_a"]].to_numpy().tolist() == [["A", 25], ["B", 63]]
