import json

import pytest
import shapely

from tractwise.report.outlines import SIDE, BadMap, cells_around, draw, read_outlines


def write(path, *features):
    squares = [
        {"properties": properties, "geometry": shapely.box(x, 0, x + 1, 1).__geo_interface__}
        for x, properties in features
    ]
    path.write_text(json.dumps({"features": squares}), encoding="utf-8-sig")
    return path


def test_the_property_that_names_most_tracts_is_found_unless_one_is_given(tmp_path):
    path = write(tmp_path / "map.json", (0, {"rank": 2, "code": 1}), (5, {"rank": 9, "code": 2}))
    assert {n: each.bounds[0] for n, each in read_outlines(path, ["01", "02"]).items()} == {
        "01": 0,
        "02": 5,
    }
    assert {n: each.bounds[0] for n, each in read_outlines(path, ["01", "02"], "rank").items()} == {
        "02": 0
    }


def test_a_tract_in_several_features_keeps_every_part(tmp_path):
    path = write(tmp_path / "map.json", (0, {"id": "a"}), (5, {"id": "a"}))
    assert read_outlines(path, ["a"])["a"].area == 2


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ([(0, {"id": "b"})], "names a tract, such as 'a'"),
        ([(500_000, {"id": "a"})], "not in degrees"),
    ],
)
def test_a_map_that_does_not_fit_is_explained(tmp_path, features, message):
    with pytest.raises(BadMap, match=message):
        read_outlines(write(tmp_path / "map.json", *features), ["a"])


def test_made_up_shapes_hold_their_own_tract_and_no_other():
    positions = {"a": (10.0, 60.0), "b": (10.02, 60.0), "c": (10.0, 60.01), "far": (11.0, 61.0)}
    for name, cell in cells_around(positions).items():
        assert [other for other, at in positions.items() if cell.contains(shapely.Point(at))] == [
            name
        ]
    assert len(cells_around(positions | {"twin": positions["a"]})) == 5
    assert cells_around(dict.fromkeys("abc", (10.0, 60.0))) == {}


def test_north_is_up_and_distances_are_true():
    drawing = draw({"south": shapely.box(0, 59, 1, 60), "north": shapely.box(0, 60, 1, 61)})
    assert (drawing["width"], drawing["height"]) == (SIDE / 4, SIDE)
    assert [shape["y"] for shape in drawing["shapes"]] == [0.75 * SIDE, 0.25 * SIDE]
