"""A written report as a tree, and a small model with every kind of column."""

from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import numpy as np
import pandas as pd

import shapcircuits as sc
from shapcircuits.features.columns import Boolean, Category, Date, Number
from shapcircuits.features.encoder import Encoder
from tests.oracles import random_layers

HOSTILE = ["$x$", r"$\frac$", "<script>alert(1)</script>", '" onload="x', "{{ 7 * 7 }}"]


class _Parser(HTMLParser):
    """Fails on a tag that is closed out of turn."""

    def __init__(self):
        super().__init__()
        self.tree = TreeBuilder()

    def handle_starttag(self, tag, attributes):
        self.tree.start(tag, dict(attributes))
        if tag in ("meta", "link"):
            self.tree.end(tag)

    def handle_endtag(self, tag):
        assert self.tree.end(tag).tag == tag

    def handle_data(self, data):
        self.tree.data(data)


def report(folder, explainer, explanation, **options):
    sc.write_report(folder / "report.html", explainer, explanation, **options)
    parser = _Parser()
    parser.feed((folder / "report.html").read_text(encoding="utf-8"))
    return parser.tree.close()


def part(page, name):
    return page.find(f".//*[@id='{name}']")


def text(element):
    return " ".join("".join(element.itertext()).split())


def lines(element):
    """The cells of each line of the element's tables, without the headings."""
    return [[text(cell) for cell in line] for line in element.findall(".//table/tr")]


def number(cell):
    value = float(cell.split()[0].replace("\N{MINUS SIGN}", "-").replace(",", "").rstrip("%"))
    return value / 100 if cell.endswith("%") else value


def table_model(names=("age", "job", "joined", "member"), jobs=("cook", "A10", "nurse"), classes=("no", "yes")):
    features = (
        Number(names[0], True, 1, (30.0, 50.0), (20.0, 40.0, 60.0)),
        Category(names[1], True, 0, tuple(jobs), ("diver", "judge")),
        Date(names[2], True, 0, (1577836800.0,), (1546300800.0, 1609459200.0)),
        Boolean(names[3], False, 0, ("no", "yes")),
    )
    encoder = Encoder(features)
    layers = sc.Network.from_dense(random_layers(np.random.default_rng(3), [encoder.n_bits, 5, 1], "integer")).layers
    columns = [
        ["25", "?", "61.5", "40", "33", "70"],
        [jobs[0], jobs[1], None, "diver", "judge", jobs[2]],
        pd.to_datetime(["2019-03-10", "2020-07-01", None, "2021-01-01", "2018-05-20", "2022-02-02"]),
        ["yes", "no", "yes", "no", "no", "yes"],
    ]
    rows = pd.DataFrame(dict(zip(names, columns, strict=True)), pd.Index(list("abcdef"), name="id"))
    return sc.Network(encoder, layers, classes), rows


def image_model(classes=1):
    """Two rows of three pixels, so that a transposed picture cannot pass."""
    rng = np.random.default_rng(5)
    return sc.Network.from_dense(random_layers(rng, [6, 4, classes], "integer")), rng.integers(2, size=(12, 6))
