"""GIS layers and CGMES, and the formats that are refused."""

import re
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from gridpipe import InputError
from gridpipe.cli import main
from gridpipe.readings import ReadOptions
from gridpipe.records.edits import Edit
from gridpipe.records.formats import open_records, write_corrected
from gridpipe_tests.simulation.records import FIELD

CABLES = {
    "main": [(100, 0), (0.3, 0.2)],  # drawn backwards, and not quite to the transformer
    "spur": [(100, 0), (100, 40), (130, 40)],
    "drop": [(25, 0.4), (25, 20)],  # from the side of the main
    "lost": [(0, 90), (30, 90)],
}
POINTS = {"007": (130.2, 40), "M2": (25, 20), "M3": (60, -0.5), "M4": (30, 90), "M5": (60, 50)}


def layers(crs=27700):
    import geopandas as gpd
    import shapely

    def layer(shapes, **columns):
        return gpd.GeoDataFrame(columns, geometry=shapes, crs=27700).to_crs(crs)

    lines = [shapely.LineString(np.add(route, FIELD)) for route in CABLES.values()]
    points = shapely.points(np.add(list(POINTS.values()), FIELD))
    return {
        "cables": layer(lines, line_id=list(CABLES), r_ohm_km=0.5, Shape_Leng=1.5, owner="Åsa"),
        "services": layer(points, meter_id=list(POINTS), phase=["L1", "L2", "L3", "L1", "L1"]),
        "substation": layer(shapely.points([FIELD]), name=["T1"], rating_kva=250),
    }


def saved(folder, form, crs=27700):
    (folder := folder / "gis").mkdir()
    for name, layer in layers(crs).items():
        file = "area.gpkg" if form == "gpkg" else f"{name}.{form.replace('zip', 'shp')}"
        layer.to_file(folder / file, layer=name)
    if form == "zip":
        return folder.with_name(shutil.make_archive(folder, "zip", folder).rpartition("/")[2])
    return folder / "area.gpkg" if form == "gpkg" else folder


def path_ohms(path, **settings):
    records = open_records(path, ReadOptions(**settings)).for_feeder("f", list(POINTS), None)
    ohms = records.network.path_sums(records.branches["r_ohm"].fillna(0).to_numpy())
    return dict(zip(records.meters["meter_id"], ohms[records.network.channel_bus], strict=True))


@pytest.mark.parametrize(
    ("form", "crs"), [("gpkg", 27700), ("geojson", 4326), ("shp", 3857), ("zip", 27700)]
)
def test_layers_are_joined_by_their_ends_in_true_metres(tmp_path, form, crs):
    path = saved(tmp_path, form, crs)
    expected = {"007": 0.5 * 0.1697, "M2": 0.5 * 0.0443, "M3": 0.5 * 0.0597}
    assert path_ohms(path) == pytest.approx(expected, rel=0.01)
    file = open_records(path, ReadOptions())
    assert file.for_feeder("f", ["007", "M2"], None).supply["rating_kva"].iloc[0] == 250
    _, alone, islands = file.notes
    assert "M5" in alone and "lost" in islands and "M4" in islands


def test_the_distance_is_a_setting_and_a_lone_shapefile_brings_its_points(tmp_path):
    path = saved(tmp_path, "shp") / "cables.shp"
    assert set(path_ohms(path, join_distance_m=0.45)) == {"007", "M2"}


def test_ids_join_what_is_drawn_apart(tmp_path):
    own = layers()
    own["cables"] = own["cables"].assign(from_node=list("bbbc"), to_node=list("acde"))
    own["services"] = own["services"].assign(node=["c", "d", "b", "e", "e"])
    for name, layer in own.items():
        layer.to_file(tmp_path / "area.gpkg", layer=name)
    ohms = path_ohms(tmp_path / "area.gpkg")
    assert ohms["M5"] == pytest.approx(0.5 * (0.0997 + 0.07 + 0.03), rel=0.01)


@pytest.mark.parametrize(("form", "out"), [("gpkg", "b.gpkg"), ("shp", "b"), ("geojson", "b.zip")])
def test_layers_come_back_whole_with_their_edits(tmp_path, form, out):
    path, out = saved(tmp_path, form, 4326 if form == "geojson" else 27700), tmp_path / out
    file, before = open_records(path, ReadOptions()), path_ohms(path)
    bus = file.meters.set_index("meter_id")["bus"]
    spur = file.branches.set_index("line_id").loc["spur"]
    edits = [
        Edit("wrong_place", "M2", to_bus=bus["M2"], learned=bus["M3"], number=1),
        Edit("wrong_phase", "007", learned="C", number=2),
        Edit("resistance", "", spur["from_bus"], spur["to_bus"], r_factor=2, number=3),
        Edit("wrong_feed", "", spur["from_bus"], spur["to_bus"], bus["M3"], number=4),
    ]
    assert write_corrected(path, ReadOptions(), "f", edits, out) == {1, 2, 3}
    after = before | {"M2": before["M3"], "007": before["007"] + 0.035}
    assert path_ohms(out) == pytest.approx(after, rel=0.01)
    assert open_records(out, ReadOptions()).meters["phase"].tolist()[0] == "C"
    assert path_ohms(path) == before
    if form == "gpkg":
        import geopandas as gpd

        cables = gpd.read_file(out, layer="cables")
        assert cables["correction"].fillna("").tolist() == ["", "3", "", ""]
        pd.testing.assert_frame_equal(
            cables.drop(columns=["correction", "r_ohm_km"]),
            layers()["cables"].drop(columns="r_ohm_km"),
        )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("feeder.sxst", "<Cyme/>", "CYME.*DiTTo"),
        ("network.txt", "[GENERAL]\nCYME_VERSION=9.0\n", "CYME.*DiTTo"),
        ("grid.vnf", "V9.9\nNETWORK\n", "Vision.*power-grid-model-io"),
        ("map.dxf", "0\nSECTION\n", "ogr2ogr"),
        ("cables.geojson", "<OGRVRTDataSource/>", "damaged"),
        ("cables.geojson", '{"type": "FeatureCollection", "features": [', "cannot be read"),
    ],
)
def test_another_format_is_refused_with_its_converter(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        open_records(tmp_path / name, ReadOptions())


def cim(kind, name, **properties):
    def written(key, value):
        key = key.replace("_", ".")
        if isinstance(value, str) and value[0] == "#":
            return f'<cim:{key} rdf:resource="{value}"/>'
        return f"<cim:{key}>{value}</cim:{key}>"

    body = "".join(written(*each) for each in properties.items())
    return (
        f'<cim:{kind} rdf:ID="{name}">{written("IdentifiedObject_name", name)}{body}</cim:{kind}>'
    )


@pytest.mark.integration
def test_a_cgmes_model_is_read_through_pandapower(tmp_path):
    parts = [
        cim("BaseVoltage", "lv", BaseVoltage_nominalVoltage=0.4),
        cim("Substation", "street"),
        cim(
            "VoltageLevel",
            "level",
            VoltageLevel_BaseVoltage="#lv",
            VoltageLevel_Substation="#street",
        ),
        cim("ExternalNetworkInjection", "grid"),
        cim("EnergyConsumer", "M1"),
        cim(
            "ACLineSegment",
            "L1",
            ACLineSegment_r=0.02,
            ACLineSegment_x=0.01,
            ACLineSegment_bch=0,
            Conductor_length=0.1,
        ),
    ]
    parts += [
        cim("ConnectivityNode", bus, ConnectivityNode_ConnectivityNodeContainer="#level")
        for bus in "ab"
    ]
    for k, (equipment, bus, end) in enumerate(
        [("grid", "a", 1), ("L1", "a", 1), ("L1", "b", 2), ("M1", "b", 1)]
    ):
        ends = {
            "Terminal_ConductingEquipment": f"#{equipment}",
            "Terminal_ConnectivityNode": f"#{bus}",
        }
        parts.append(cim("Terminal", f"t{k}", ACDCTerminal_sequenceNumber=end, **ends))
    states = [("Terminal", f"t{k}", "ACDCTerminal.connected", "true") for k in range(4)]
    states += [("EnergyConsumer", "M1", "EnergyConsumer.p", 0.001)]
    states += [
        ("ExternalNetworkInjection", "grid", "ExternalNetworkInjection.referencePriority", 1)
    ]
    profiles = {
        "EquipmentCore/3/1": parts,
        "SteadyStateHypothesis/1/1": [
            f'<cim:{kind} rdf:about="#{name}"><cim:{key}>{value}</cim:{key}></cim:{kind}>'
            for kind, name, key, value in states
        ],
    }
    for k, (profile, body) in enumerate(profiles.items()):
        (tmp_path / f"{k}.xml").write_text(
            '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
            'xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#" '
            'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">'
            f'<md:FullModel rdf:about="urn:uuid:{k}"><md:Model.profile>http://entsoe.eu/CIM/'
            f"{profile}</md:Model.profile></md:FullModel>{''.join(body)}</rdf:RDF>"
        )
    file = open_records(tmp_path, ReadOptions())
    (line,) = file.for_feeder("f", ["M1"], None).branches.itertuples()
    assert (line.line_id, line.r_ohm, line.length_m) == ("L1", pytest.approx(0.02), 100)


@pytest.mark.parametrize("coordinate", ["null", "NaN", "Infinity"])
def test_a_point_without_a_place_is_counted(tmp_path, coordinate):
    points = (folder := saved(tmp_path, "geojson", 4326)) / "services.geojson"
    points.write_text(
        re.sub(r'(?<="coordinates": \[ )[^,]+', coordinate, points.read_text(), count=1)
    )
    notes = open_records(folder, ReadOptions()).notes
    assert "Left out of 'services', without a place: 1 feature." in notes


def test_a_damaged_layer_among_others_is_refused(tmp_path):
    (folder := saved(tmp_path, "geojson")).joinpath("services.geojson").write_text("")
    with pytest.raises(InputError, match=r"services\.geojson is damaged"):
        open_records(folder, ReadOptions())


def test_the_plan_of_layers_that_share_a_column_is_valid_toml(tmp_path):
    folder = saved(tmp_path, "geojson")
    layers()["services"].assign(owner="Åsa").to_file(folder / "services.geojson")
    result = CliRunner().invoke(
        main, ["inspect", "--records", str(folder)], env={"GRIDPIPE_HOME": str(tmp_path / "home")}
    )
    plan = tomllib.loads(result.stdout[result.stdout.index("\n[input]") :])
    assert plan["input"]["columns"]["records: owner"] == "ignore"
