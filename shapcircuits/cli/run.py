"""One run of `explain`: the table goes through in pieces, and a report or plot keeps its totals of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import shapcircuits as sc
from shapcircuits.cli.parsing import features_of, region_around
from shapcircuits.cli.streams import say
from shapcircuits.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

    from shapcircuits.cli.request import Page, Request
    from shapcircuits.shapley.estimate.estimator import Estimator

METHOD_OF_KIND = {"shap": "__call__", "banzhaf": "banzhaf", "interactions": "interactions"}
_MOST_INTERACTIONS = 2**22  # In one piece, where each row has one for every pair of features.


class Run:
    """A table explained piece by piece: with one explainer, or with one for each row's own subcube."""

    def __init__(
        self,
        model: sc.Network | sc.Circuit,
        new_explainer: Callable[..., sc.Explainer | Estimator],
        request: Request,
        page: Page,
    ) -> None:
        self._model = model
        self._new_explainer = new_explainer
        self._request = request
        self._page = page
        self._explainer: sc.Explainer | Estimator | None = None
        self._protected: list[int] = []
        self._data = sc.ReportData(labels=page.show) if page.is_drawn else None

    def results(self, chunks: Iterable[DataFrame]) -> Iterator[sc.Explanation]:
        free = self._request.free
        for rows in self._pieces(chunks):
            is_first = self._explainer is None
            if free and self._data is not None and not is_first:
                raise InputError("with --free, a report or plot is about one row: give a table of just that row")
            if is_first or free:
                region = region_around(rows, self._model.encoder, radius=None, free=free)
                self._explainer = self._new_explainer(region=region)
            explain = getattr(self._explainer, METHOD_OF_KIND[self._request.kind])
            result = explain(rows)
            if is_first:
                say(f"{result.describe()}.")
                say(f"Distribution: {result.distribution}.")
                self._protected = features_of(self._page.protected, result.encoder, result.rows)
            if self._data is not None:
                self._data.add(result)
            yield result

    def draw(self) -> None:
        """Write the plot and the report, if they were asked for. The results must have been taken first."""
        if self._data is None:
            return
        page = self._page
        if page.plot:
            sc.plots.save_plot(page.plot, self._model, self._data, shape=page.sides)
        if page.report:
            assert self._explainer is not None
            sc.write_report(page.report, self._explainer, self._data, protected=self._protected, shape=page.sides)

    def _pieces(self, chunks: Iterable[DataFrame]) -> Iterator[DataFrame]:
        for chunk in chunks:
            step = self._rows_at_once(len(chunk))
            for start in range(0, len(chunk), step):
                yield chunk.iloc[start : start + step]

    def _rows_at_once(self, n_rows: int) -> int:
        if self._request.free:
            return 1
        if self._request.kind == "interactions":
            encoder = self._model.encoder
            n_features = encoder.n_bits if self._request.bits else len(encoder)
            return max(_MOST_INTERACTIONS // n_features**2, 1)
        return n_rows
