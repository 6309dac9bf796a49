"""What the estimators share: their parameters, `fit`, and the table."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, column_or_1d

from torchnids.estimators.columns import pooled_categories
from torchnids.estimators.inputs import Inputs
from torchnids.estimators.parameters import as_names, check_parameters, folds_of
from torchnids.files.table import listed, name_key
from torchnids.mixing.graphs import DEFAULT_TOPOLOGY
from torchnids.study.figures.drawing import FORMATS, Labels
from torchnids.study.figures.forest import forest_plot
from torchnids.study.figures.path import path_plot
from torchnids.study.fitting.by_newton import fit_by_newton
from torchnids.study.fitting.newton_steps import MOST_UNKNOWNS, Separation
from torchnids.study.fitting.no_optimum import cause, eventless_sites
from torchnids.study.gate import Gate
from torchnids.study.inference.analysis import infer
from torchnids.study.models.model import Model
from torchnids.study.models.objective import Loss, Objective
from torchnids.study.models.penalties import Penalties
from torchnids.study.models.terms import Terms
from torchnids.study.rows.sample import Sample
from torchnids.study.tables.category_order import in_order
from torchnids.study.tables.schema import Schema
from torchnids.transport.ranks import Ranks


class SiteEstimator(BaseEstimator):
    """A model fitted by Newton's method, from sums over a tree of the sites.

    Args:
        l1, l2: add `l1 ‖w‖₁ + l2/2 ‖w‖²` to the mean loss, for the coefficients w of standardised features.
        cv: choose a multiple of that penalty, or a lasso if there is none. It is a number of folds, or a
            splitter or list of splits that holds out each row once; a splitter gets the sites as groups.
        cv_rule: "min", or "1se" for the strongest penalty within a standard error of the best.
        inference: work out `table_`. It takes no penalty, and raises where a term has no estimate.
        robust, confidence: sandwich (HC0) standard errors, and the level of the intervals.
        cluster: the column that marks rows of one patient or ward, within a site, for clustered errors.
        by_site, share_estimates: compare the sites' own estimates. Among several processes, a site's are
            used only if it shares them, or in a secure federation, where the test needs only totals.
        time_transform: "identity" or "log", for the test of proportional hazards.
        sites, offset, exposure: the columns of a data frame that hold these, and so are no features. A column
            called "sites" is taken unasked. `fit` and `predict` also take each as an array.
        site_intercepts: give each site an unpenalised intercept.
        unpenalised, categorical: columns that no penalty touches, and columns of numbers that are codes.
        reference: the category to compare with, by column; else the first, in sorted order unless the
            column is an ordered `Categorical`.
        weight_kind: "counts" if a `sample_weight` is a number of like rows, or "relative". "auto" is
            relative, except for whole weights in Cox's model without robust or clustered errors.
        topology: the graph of the sites: a ring, or a federation's links. It changes only `rounds_`.
        random_state: a seed for the folds.

    Attributes:
        terms_, coef_, intercept_: the model in the columns' own units. A category's coefficient is its
            effect against `references_`.
        table_: with `inference`, a dict for each term, as `torchnids fit --inference --json` gives.
        column_tests_, proportional_hazards_, site_estimates_, heterogeneity_: likewise, as in that JSON.
        l1_, l2_, cv_results_: the penalties used, and with `cv` a dict for each that was tried.
        sites_, n_iter_, rounds_: the sites' names, and what the fit took.
    """

    _kind: str
    # An estimator that was pickled before these parameters existed finds them here.
    cluster: str | None = None
    by_site, share_estimates, time_transform = False, False, "identity"

    def __init__(
        self,
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        cv: Any = None,
        cv_rule: str = "min",
        inference: bool = False,
        robust: bool = False,
        confidence: float = 0.95,
        sites: str | None = None,
        offset: str | None = None,
        exposure: str | None = None,
        site_intercepts: bool = False,
        unpenalised: Sequence[str] = (),
        categorical: Sequence[str] = (),
        reference: Mapping[str, Any] | None = None,
        weight_kind: str = "auto",
        topology: Any = None,
        tol: float = 1e-10,
        max_iter: int = 10_000,
        random_state: int = 0,
        cluster: str | None = None,
        by_site: bool = False,
        share_estimates: bool = False,
        time_transform: str = "identity",
    ) -> None:
        self.l1, self.l2, self.cv, self.cv_rule = l1, l2, cv, cv_rule
        self.inference, self.robust, self.confidence = inference, robust, confidence
        self.sites, self.offset, self.exposure = sites, offset, exposure
        self.site_intercepts, self.unpenalised = site_intercepts, unpenalised
        self.categorical, self.reference, self.weight_kind = categorical, reference, weight_kind
        self.topology, self.tol, self.max_iter, self.random_state = topology, tol, max_iter, random_state
        self.cluster, self.time_transform = cluster, time_transform
        self.by_site, self.share_estimates = by_site, share_estimates

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        sites: Any = None,
        offset: Any = None,
        exposure: Any = None,
        cluster: Any = None,
        process_group: Any = None,
    ) -> Self:
        """With a `process_group`, or sites from `connect`, every member calls this with its own rows."""
        gate = Gate(None if process_group is None else Ranks(process_group))
        with gate.together():
            check_parameters(self, self._kind)
            if self.share_estimates:
                gate.ranks.refuse_if_secure("share_estimates", "use by_site alone, which tests from totals")
            roles = {"sites": sites, "offset": offset, "exposure": exposure, "cluster": cluster}
            roles = {role: getattr(self, role) if given is None else given for role, given in roles.items()}
            if roles["sites"] is None and "sites" in getattr(X, "columns", ()):
                roles["sites"] = "sites"
            if roles["exposure"] is not None and self._kind != "poisson":
                raise ValueError("exposure is for FederatedPoissonRegression; other models take an offset")
            if roles["cluster"] is not None and not self.inference:
                raise ValueError("cluster has no effect without inference=True")
            roles["sample_weight"] = sample_weight
            inputs = Inputs.read(self, X, roles, as_names(self.categorical), reset=True)
            targets, time = self._read_target(y)
            check_consistent_length(np.empty(inputs.rows), targets)
            if inputs.rows * gate.ranks.size < 2:
                raise ValueError(f"a model cannot be fitted to {inputs.rows} sample")
        shared = {name: repr(value) for name, value in self.get_params().items() if name != "share_estimates"}
        shared["cv"] = repr(bool(self.cv))
        gate.agree(shared | {"the estimator": self._kind, "what comes with the rows": sorted(inputs.roles)})
        self._named = {role: name for role, name in roles.items() if isinstance(name, str)}
        inputs.roles.setdefault("sites", np.full(inputs.rows, gate.ranks.name_of(gate.ranks.rank)))
        own_sites, owners = np.unique(inputs.roles["sites"], return_inverse=True)
        self.sites_ = gate.names(own_sites.tolist())
        if len(set(self.sites_)) < len(self.sites_):
            raise ValueError("a site has rows in more than one process; give each site to one")
        classes, targets = self._pool_classes(targets, gate)
        schema = self._schema(inputs, str(getattr(y, "name", None) or "y"), classes, gate)
        weights = inputs.roles.get("sample_weight")
        if (clusters := inputs.roles.get("cluster")) is not None:
            clusters = np.unique(clusters, return_inverse=True)[1] * len(own_sites) + owners
        sample = Sample(inputs.features(schema), targets, owners, weights, inputs.offset, time, clusters)
        l1 = 1.0 if self.cv and not (self.l1 or self.l2) else self.l1
        penalties = Penalties(l1, self.l2, unpenalised=as_names(self.unpenalised))
        counts = self.weight_kind == "counts"
        if self.weight_kind == "auto" and self._kind == "cox" and not self.robust and clusters is None:
            counts = not gate.any((sample.row_weights % 1).any())[0]
        self._solve(
            Objective(schema, sample, Loss(self._kind, counts=counts), penalties, gate),
            gate,
            own_sites.tolist(),
        )
        return self

    def summary(self) -> Any:
        """`table_` as a pandas data frame, with the odds, rate or hazard ratios."""
        import pandas

        rows = self._require("inference").with_ratios()
        return pandas.DataFrame(rows).set_index([key for key in ("class", "term") if key in rows[0]])

    def plot(
        self,
        path: str | os.PathLike[str],
        title: str = "",
        *,
        labels: Mapping[str, str] | None = None,
        axis_label: str | None = None,
    ) -> None:
        """Write the forest plot with `inference`, or the path with `cv`.

        Args:
            path: a name that ends in .svg or .pdf gives that format, and any other a PNG.
            labels: what to show for a column, a category such as "sex=M", a class or a site.
        """
        answer, ending = self._require("cv" if self.cv else "inference"), Path(path).suffix.lower()[1:]
        form, schema = ending if ending in FORMATS else "png", self._model.schema
        texts = {str(name): str(text) for name, text in (labels or {}).items()}
        known = [*schema.columns, *schema.features, *(schema.classes or ()), *self.sites_]
        if unknown := [name for name in texts if name_key(name) not in map(name_key, known)]:
            raise ValueError(f"labels has {listed(unknown)}, which is no column, category, class or site")
        words = Labels(texts, [name for name, found in schema.columns.items() if found], title, axis_label)
        Path(path).write_bytes(
            path_plot(answer, words, form) if self.cv else forest_plot(answer, "", words, form)
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def _read_target(self, y: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """The targets, and the times if the model has them."""
        column = column_or_1d(self._given(y), warn=True)
        return check_array(column, ensure_2d=False, dtype=np.float64, input_name="y"), None

    def _pool_classes(self, targets: np.ndarray, gate: Gate) -> tuple[list[str] | None, np.ndarray]:
        """The names of all ranks' classes, and the targets as the loss takes them."""
        return None, targets

    def _given(self, y: Any) -> Any:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        return y

    def _schema(self, inputs: Inputs, target: str, classes: list[str] | None, gate: Gate) -> Schema:
        width = 0 if inputs.matrix is None else inputs.matrix.shape[1]
        gate.agree({"the width of X as a matrix": width})
        columns: dict[str, list[str] | None] = {f"x{place}": None for place in range(width)}
        columns |= pooled_categories(inputs.columns, inputs.orders, as_names(self.categorical), gate)
        site_column = self._named.get("sites", "site") if self.site_intercepts else None
        if site_column is not None:
            if site_column in columns or len(self.sites_) < 2:
                raise ValueError(
                    "site_intercepts needs sites=, with two sites or more, that are no feature of X"
                )
            columns[site_column] = in_order({site: site for site in self.sites_})
        return Schema(target, classes, columns, match_case=True, site_column=site_column)

    def _solve(self, objective: Objective, gate: Gate, own_sites: list[str]) -> None:
        if (unknowns := math.prod(objective.shape)) > MOST_UNKNOWNS:
            raise ValueError(
                f"{unknowns:,} coefficients are past the limit of {MOST_UNKNOWNS:,} for sums of products; "
                "torchnids.solve takes wide models"
            )
        terms = Terms.of(objective, {name: str(value) for name, value in (self.reference or {}).items()})
        folds = folds_of(self, objective, gate) if self.cv else None
        topology, needed = self.topology or DEFAULT_TOPOLOGY, terms if self.inference else None
        fit = fit_by_newton(objective, gate, topology, self.tol, self.max_iter, folds, needed)
        if fit.status == "collinear":
            raise ValueError(f"there is no table: {fit.fault}; drop a column")
        if fit.status != "converged":
            fault = f"no convergence after {fit.iterations} steps; raise max_iter, or add l2"
            if isinstance(fit.fault, Separation):
                sites = eventless_sites(objective, gate)
                cure = f"site {sites}: drop it, or site_intercepts" if sites else "merge or drop, or add l2"
                fault = f"there is no optimum: {cause(objective, fit.fault)}; {cure}"
            if self.inference or self.cv:
                raise ValueError(fault)
            warnings.warn(fault, ConvergenceWarning, stacklevel=3)
        inference = None
        if self.inference:
            compared, share = (
                own_sites if self.by_site else None,
                self.share_estimates or gate.ranks.size == 1,
            )
            inference = infer(fit, terms, self.robust, self.confidence, self.time_transform, compared, share)
            for note in objective.notes + inference.notes:
                warnings.warn(note, stacklevel=3)
        self.column_tests_ = inference and inference.column_tests
        self.proportional_hazards_ = inference and inference.proportional_hazards
        self.site_estimates_ = inference and inference.sites and inference.sites.estimates
        self.heterogeneity_ = inference and inference.sites and inference.sites.tests
        self._answers = {"inference": inference, "cv": fit.path}
        self.table_, self.cv_results_ = inference and inference.table, fit.path and fit.path.points()
        self.l1_, self.l2_ = objective.penalties.l1, objective.penalties.l2
        self.n_iter_, self.rounds_ = max(1, fit.iterations), fit.traffic()[0]
        self._keep(objective.model(fit.unknowns, fit.status == "converged"), terms)

    def _keep(self, model: Model, terms: Terms) -> None:
        self._model, self.references_ = model, terms.references
        kept = np.setdiff1d(np.arange(model.schema.width), terms.against)
        coef = np.zeros_like(model.coef)
        coef[:, terms.features] = terms.effects(model.coef)
        pick = slice(None) if model.classes else 0
        self.terms_ = np.array(model.schema.features, dtype=object)[kept]
        self.coef_, self.intercept_ = coef[pick, kept], terms.baseline(model.coef, model.intercept)[pick]

    def _inputs(self, X: Any, **given: Any) -> Inputs:
        """New rows. Sites are needed only for their intercepts, and offsets only if they were columns."""
        check_is_fitted(self, "coef_")
        schema, present = self._model.schema, getattr(X, "columns", ())
        needed = {"offset", "exposure", *(["sites"] if schema.site_column else [])}
        roles = {role: name for role, name in self._named.items() if role in needed or name in present}
        roles |= {role: value for role, value in given.items() if value is not None}
        if schema.site_column and "sites" not in roles:
            raise ValueError("the model has an intercept for each site, so pass sites=")
        codes = [name for name, categories in schema.columns.items() if categories]
        return Inputs.read(self, X, roles, codes, reset=False)

    def _scores(self, X: Any, **given: Any) -> np.ndarray:
        inputs = self._inputs(X, **given)
        return self._model.scores(inputs.features(self._model.schema), inputs.offset)

    def _require(self, parameter: str) -> Any:
        check_is_fitted(self, "coef_")
        if self._answers[parameter] is None:
            raise ValueError(f"this needs a fit with the parameter {parameter} set")
        return self._answers[parameter]
