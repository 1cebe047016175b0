import httpx
from support import QUICK, SteppedDaemon, sale, small_city


def test_each_fitted_tract_is_listed_with_its_cluster(tmp_path):
    model = QUICK | {"clusters": True, "sweeps": 20, "chains": 1}
    with SteppedDaemon(tmp_path, model=model) as daemon:
        daemon.feed(small_city())
        daemon.feed([sale("new", "2017-06-10", tract='"cluster":"')])
        response = httpx.get(f"{daemon.http.url}/v1/clusters", trust_env=False, timeout=None)
        latest = {
            key[2]: each for key, each in daemon.view().items() if key[1::2] == ("tract", "2017-06")
        }
    assert latest.pop('"cluster":"')["cluster"] is None
    assert response.json()["items"] == [
        {
            "market": "town",
            "tract": tract,
            "cluster": each["cluster"],
            "probability": each["cluster_probability"],
        }
        for tract, each in sorted(latest.items())
    ]
