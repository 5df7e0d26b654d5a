"""The saved format: the records that a file may hold, and their fields.

The names that a file uses are those of this table, and they never change within a version. When a class or an attribute
is renamed or moved, only the table's pointer to it changes. A new field needs a default. Any other change needs a new
version, and a step in inference/migrations.py.
"""

from functools import cache
from importlib import import_module
from typing import NamedTuple

FORMAT_VERSION = 4

# For each record: the class that holds it, and its fields. "a=b" stores the attribute b under the name a.
_RECORDS = {
    "Design": ("data.design.Design", "encoder scaling means intercept own_means between_share weight_unit link_noise"),
    "Classes": ("data.formula.classes.Classes", "event other"),
    "Encoder": (
        "data.formula.encoding.Encoder",
        "formula id axis terms levels label_columns state day dated classes per_subject bends pasts recoding typical",
    ),
    "Bend": ("data.formula.bends.Bend", "knots values shares headline sd"),
    "Fading": ("data.formula.fading.Fading", "spacing ranges origin memory mixing shares sd errors shift"),
    "Spacing": ("data.formula.fading.Spacing", "step length ordinary"),
    "Recoding": ("data.formula.recoding.Recoding", "source target weight mixed sd binary"),
    "Typical": ("data.formula.typical.Typical", "middle values continuous"),
    "Omissions": ("data.formula.encoding.Omissions", "n_rows missing constant filled"),
    "Outcome": ("data.formula.parsing.Outcome", "family weights trials events"),
    "Formula": ("data.formula.parsing.Formula", "text response terms time intercept offsets outcome means offered"),
    "Rows": ("data.rows.Rows", "values time subject labels position day days extras"),
    "CurveComponents": (
        "data.scalar.fpca.CurveComponents",
        "grid mean functions eigenvalues explained noise_variance scores falling",
    ),
    "Preparation": ("data.scalar.preparation.Preparation", "smoothing components smoother centre scale knots"),
    "Scaling": ("data.scaling.Scaling", "nodes centre scale within floored sd"),
    "SubjectMeans": (
        "data.subject_means.SubjectMeans",
        "columns ratio centre scale day_ratio true_variance correlation",
    ),
    "TimeAxis": ("data.time.axis.TimeAxis", "rule unit day_start date_order zone series code offsets"),
    "Components": ("inference.concurrent.components.Components", "mean cov log_det"),
    "ComponentLaw": (
        "inference.concurrent.components.ComponentPosterior",
        "centre root slopes=response reading noise_sd",
    ),
    "Factors": (
        "inference.concurrent.estimate.Factors",
        "probabilities noise slab_precision component components score_mean score_cov",
    ),
    "Samples": ("inference.concurrent.estimate.Samples", "coefficients states components noise_variance stats shared"),
    "Estimate": (
        "inference.concurrent.estimate.Estimate",
        "coefficients probabilities noise_variance residual_cov n_components converged elbo factors models samples "
        "diagnostics setup_seconds smoothing parts variances variances_cov jackknife component_law status corrections "
        "contested additions",
    ),
    "Jackknife": (
        "inference.concurrent.jackknife.Jackknife",
        "coordinates covariance columns squares effective largest subject",
    ),
    "Smearing": ("inference.concurrent.likelihood.smearing.Smearing", "subject day excess"),
    "Checks": ("inference.concurrent.results.checks.Checks", "table jackknife"),
    "Tuning": ("inference.concurrent.results.core.Tuning", "scores path"),
    "Training": ("inference.concurrent.results.core.Training", "rows labels scores origins"),
    "FittedModel": (
        "inference.concurrent.results.model.FittedModel",
        "design basis estimate given_components noise_scales observed_covariance smearing band_widening",
    ),
    "Fit": (
        "inference.concurrent.results.result.Fit",
        "settings model v0 n_rows n_subjects omissions tuning stand_ins time_quantiles training checks n_days policy "
        "step",
    ),
    "Settings": (
        "inference.concurrent.specification.Settings",
        "prior method description bayesian select keep between n_basis n_components v0 v1 standardize domain seed "
        "options residual choose_parts parts constants family period nonlinear past",
    ),
    "CovarianceFit": (
        "inference.covariance.result.CovarianceFit",
        "encoder domain means surface coefficients log_variance own_start variance n_rows n_subjects n_merged "
        "omissions details regressogram innovations times converged mean_knots",
    ),
    "Draws": ("inference.posterior.Draws", "size support values"),
    "Gaussian": ("inference.posterior.Gaussian", "size support location root"),
    "Mixture": (
        "inference.posterior.Mixture",
        "size support matrix vector tau weights variances dof widening response",
    ),
    "ScalarDesign": ("inference.scalar.design.ScalarDesign", "curves encoder centre scale"),
    "ScalarFit": (
        "inference.scalar.result.ScalarFit",
        "method family response design coefficients inclusion n_rows omissions details path converged notes posterior"
        " coef_path cv",
    ),
    "Additions": (
        "inference.selection.additions.Additions",
        "states active rows blocks vector tau variances log_weight term",
    ),
    "Constants": ("models.adaptive.Constants", "expected_terms slab_scale shape_chances"),
    "Basis": ("models.basis.Basis", "domain knots rotation periodic"),
    "Variances": ("models.concurrent.parts.in_use.Variances", "shared subjects"),
    "Parts": ("models.concurrent.parts.in_use.Parts", "parameters scales first"),
    "SubjectScales": ("models.concurrent.parts.subject_scales.SubjectScales", "dof part"),
    "Surface": ("models.covariance.surface.Surface", "kind degree lag_knots midpoint_knots"),
    "Parameter": ("models.parameters.Parameter", "name transform centre width floor column part site"),
    "Representation": ("models.scalar.representation.Representation", "weights times functions roughness"),
    "InverseGamma": ("models.spike_slab.InverseGamma", "shape scale"),
    "UnitVariance": ("models.spike_slab.UnitVariance", "shape scale"),
}


class StoredRecord(NamedTuple):
    """A class, and its attribute for each stored field."""

    kind: type
    attributes: dict[str, str]


@cache
def stored_records() -> dict[str, StoredRecord]:
    """The table with its classes loaded. They are named, not imported, since they import this module to save."""
    records = {}
    for name, (path, stored) in _RECORDS.items():
        module, _, kind = path.rpartition(".")
        attributes = {own.partition("=")[0]: own.rpartition("=")[2] for own in stored.split()}
        records[name] = StoredRecord(getattr(import_module(f"...{module}", __package__), kind), attributes)
    return records
