"""The mathematics: arrays in, arrays out. `Learner` is the way in."""

from tdserve.learning.actions import NO_CHOICES, Choices, spread
from tdserve.learning.algorithms import ALGORITHMS
from tdserve.learning.algorithms.estimator import Estimator
from tdserve.learning.diagnostics.analysis import Analysis, Depth
from tdserve.learning.diagnostics.baseline import Outdated, Prediction
from tdserve.learning.diagnostics.case import Intake
from tdserve.learning.diagnostics.history import HistoryPoint
from tdserve.learning.diagnostics.report import Diagnostics, DiagnosticWarning
from tdserve.learning.learner import Learner
from tdserve.learning.links import Links, fingerprints
from tdserve.learning.settings import RULES, AlgorithmSettings, StepSchedule
from tdserve.learning.transitions import Transitions
from tdserve.learning.upgrade import from_format_1
from tdserve.learning.warmup import warm_up

__all__ = [
    "ALGORITHMS",
    "NO_CHOICES",
    "RULES",
    "AlgorithmSettings",
    "Analysis",
    "Choices",
    "Depth",
    "DiagnosticWarning",
    "Diagnostics",
    "Estimator",
    "HistoryPoint",
    "Intake",
    "Learner",
    "Links",
    "Outdated",
    "Prediction",
    "StepSchedule",
    "Transitions",
    "fingerprints",
    "from_format_1",
    "spread",
    "warm_up",
]
