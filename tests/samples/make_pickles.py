"""Write the pickles and files that later releases must load, with their answers. Run it with the release itself.

python tests/samples/make_pickles.py tests/samples/pickles/bc91533
"""

import json
import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import shapcircuits as sc

SUFFIXES = {"Network": ".json", "Circuit": ".circuit"}


def people(count):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "age": rng.integers(18, 80, count),
            "colour": rng.choice(["red", "green", "blue"], count),
            "member": rng.choice(["yes", "no"], count),
        }
    )
    points = (table["age"] > 40).astype(int) + (table["colour"] == "red") + (table["member"] == "yes")
    return table, np.where(points >= 2, "in", "out")


def samples():
    """Each sample's object, and the rows that it is asked about. The release 5897924 can make these."""
    rng = np.random.default_rng(0)
    layers = [(rng.choice([-1, 1], shape), rng.normal(size=shape[1])) for shape in ((6, 5), (5, 3))]
    network = sc.Network.from_dense(layers)
    bits = pd.DataFrame(rng.integers(2, size=(12, 6)), columns=list("abcdef"))
    bits["b"] &= 1 - bits["a"]
    table, labels = people(400)
    classifier = sc.BinarizedClassifier().fit(table, labels)
    return {
        "network": (network, bits),
        "trained_network": (classifier.network_, table[:12]),
        "circuit_obdd": (sc.compile(network), bits),
        "circuit_cnf": (sc.compile(network, "cnf", label=1), bits),
        "circuit_ball": (sc.compile(network, region=sc.Ball(bits.to_numpy()[0], 2)), bits[:1]),
        "explainer_marginals": (sc.Explainer(classifier.network_), table[:12]),
        "explainer_background": (sc.Explainer(network, background=bits.to_numpy()[:5]), bits),
        "explainer_exact": (sc.Explainer(sc.compile(network, "sdd"), label=2, exact=True), bits),
        "explainer_region": (sc.Explainer(network, region=sc.Subcube(bits.to_numpy()[0], [1, 3, 4])), bits[:1]),
        "explainer_waiting": (sc.Explainer(network, groups={"ab": ["a", "b", None]}), bits),
        "explainer_groups": (sc.Explainer(network, background=bits, groups={"ab": ["a", "b"]}), bits),
        "explainer_bits": (sc.Explainer(classifier.network_, table, bits=True), table[:3]),
        "explainer_route": (sc.Explainer(network, [0.3] * 6, route="cnf", budget=sc.Budget(seconds=50)), bits),
        "classifier": (classifier, table[:12]),
    }


def samples_with_scores():
    """Those that need the release bc91533."""
    rng = np.random.default_rng(1)
    table, labels = people(400)
    table["joined"] = pd.date_range("2020-01-01", periods=400).strftime("%Y-%m-%d")
    table.loc[::9, "age"] = np.nan
    wide = sc.BinarizedClassifier(wide=True, bins=4).fit(table, labels)
    regressor = sc.BinarizedRegressor(bins=4).fit(table, table["age"].fillna(0) + 9 * (labels == "in"))
    rows = table[:6]

    image = sc.LayerStack((4, 4, 1)).conv2d(rng.normal(size=(2, 2, 1, 2)), padding="same").max_pool((2, 2))
    convolution = sc.Network.from_stack(image.threshold().flatten().dense(rng.normal(size=(8, 3))))
    pixels = pd.DataFrame(rng.integers(2, size=(6, 16))).add_prefix("x")
    fed = sc.LayerStack((4,), values=None).dense(rng.normal(size=(4, 5))).threshold().dense(rng.normal(size=(5, 1)))
    numeric = sc.Network.from_stack(fed)
    numbers = pd.DataFrame(rng.normal(size=(6, 4))).add_prefix("x")
    votes = sc.Network.from_dense([(rng.choice([-1, 1], shape), rng.normal(size=3)) for shape in ((16, 3), (3, 3))])
    patches = sc.patches((4, 4, 1), 2)
    halves = {"top": list(pixels)[:8], "bottom": list(pixels)[8:]}
    return {
        "wide_network": (wide.network_, rows),
        "numeric_network": (numeric, numbers),
        "convolution": (convolution, pixels),
        "wide_classifier": (wide, rows),
        "regressor": (regressor, rows),
        "explainer_units": (sc.Explainer(wide, background=table), rows),
        "explainer_units_marginals": (sc.Explainer(regressor, table), rows),
        "explainer_votes": (sc.Explainer(votes, background=pixels, output="score", method="units"), pixels),
        "explainer_votes_uniform": (sc.Explainer(votes, output="score", label=1), pixels),
        "explainer_probability": (sc.Explainer(wide, background=table[:20], output="probability"), rows),
        "explainer_numeric": (sc.Explainer(numeric, background=numbers, output="score"), numbers),
        "explainer_patches": (sc.Explainer(convolution, background=pixels[:2], players=patches), pixels),
        "explainer_players": (sc.Explainer(votes, players=halves), pixels),
        "explainer_enumeration": (sc.Explainer(votes, background=pixels[:2], method="enumeration"), pixels),
    }


def answer(sample, rows):
    if not isinstance(sample, sc.Explainer):
        return sample.predict(rows).tolist()
    results = sample(rows), sample.banzhaf(rows), sample.interactions(rows)
    return np.vstack([result.values.to_numpy(float) for result in results]).tolist()


def details(sample, rows):
    """What else a sample says, where its release could say it."""
    if isinstance(sample, sc.Explainer):
        result = sample(rows)
        return {"method": result.method, "columns": list(map(str, result.values)), "words": str(sample.distribution)}
    network = getattr(sample, "network_", sample)
    if isinstance(network, sc.Network):
        return {
            "scores": network.scores(rows).round(9).tolist(),
            "output": sc.Explainer(network, background=rows)(rows).output,
        }
    return {"route": sample.route, "size": sample.size, "stages": [stage.name for stage in sample.stages]}


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    answers = {}
    for name, (sample, rows) in (samples() | samples_with_scores()).items():
        (folder / f"{name}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(sample)))
        answers[name] = {"rows": rows.to_dict("list"), "answer": answer(sample, rows), "details": details(sample, rows)}
        # Use fills caches, which the pickle then holds too.
        (folder / f"{name}.used.pickle.xz").write_bytes(lzma.compress(pickle.dumps(sample)))
        if type(sample).__name__ in SUFFIXES:
            sample.save(folder / (name + SUFFIXES[type(sample).__name__]))
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
