"""The words that arguments accept.

This module imports nothing heavy, so that the command line can list them at once. `typing.get_args` gives the words
of a type, which makes each line here the one list of them.
"""

from typing import Literal

# Each word is a module of inference/concurrent/engines, which holds its `ENGINE`.
Method = Literal["vb", "supplement", "cavi", "gibbs", "nuts", "svi", "ols", "pspline"]
# Each word is a module of models/families, which holds its `FAMILY`.
FamilyName = Literal["gaussian", "student", "binomial", "poisson", "negative_binomial"]
# Each word but the first is a module of models/concurrent/parts, which holds its `PART`.
ResidualPart = Literal["components", "slopes", "serial", "spread"]

PriorName = Literal["adaptive", "published"]
Standardizing = Literal["global", "local", "subject", False]
Band = Literal["pointwise", "simultaneous"]
Scale = Literal["raw", "standardized"]
PredictionScale = Literal["response", "link"]

TimeRule = Literal["auto", "clock", "elapsed", "calendar", "number"]
# What a `TimeRule` settles into once the column has been seen.
AxisRule = Literal["number", "clock", "elapsed", "calendar"]
DateOrder = Literal["dmy", "mdy", "ymd"]
# Times that are written as one number. The first four count from 1970.
TimeCode = Literal["s", "ms", "us", "ns", "hhmm", "hhmmss", "yyyymmdd", "yyyymmddhhmm", "yyyymmddhhmmss"]
DecimalMark = Literal[".", ","]

ScalarMethod = Literal["group_lasso", "flars", "spike_slab", "pfr"]
CurveSmoothing = Literal["auto", "none", "spline", "fpca"]
CurveStandardizing = Literal["pointwise", "global", True, False]
RepresentationName = Literal["spline", "quadrature", "grid"]
AdaptiveWeights = Literal["both", "norm"]
Normalization = Literal["frobenius", "trace", "rank"]
StoppingRule = Literal["collapse", "cp", "last"]

SurfaceBasis = Literal["spline", "truncated", "polynomial"]
Banding = Literal["l1", "l2"]
GridMethod = Literal["sample", "banded", "tapered", "banded-cholesky"]

FieldDesign = Literal["clean", "slopes", "nested", "serial", "spread", "outliers", "binary", "counts", "overdispersed"]
ShapeDesign = Literal["base", "u-shape", "saturating", "delayed"]
DesignName = Literal[
    "goldsmith-schwartz",
    "hard",
    "within-between",
    FieldDesign,
    ShapeDesign,
    "synthetic-ambulatory",
    "gertheiss",
    "gertheiss-toy",
    "covariance",
]
StudyName = Literal[
    "goldsmith-schwartz",
    "synthetic-ambulatory",
    "pbcseq",
    "vb-mcmc",
    "gertheiss-toy",
    "gertheiss",
    "covariance",
    "hard",
    "within-between",
    FieldDesign,
    "sugar",
]
SuiteName = Literal[
    "accuracy",
    "field",
    "answers",
    "shapes",
    "real-shapes",
    "feedback",
    "given-in",
    "families",
    "real-families",
    "family-samplers",
    "real",
    "split-halves",
    "few-subjects",
    "few-subjects-slopes",
    "speed",
    "waits",
    "exact",
    "svi",
    "samplers",
    "streaming",
    "scalar-selection",
    "scalar-real",
    "covariance-loss",
    "covariance-scale",
]
