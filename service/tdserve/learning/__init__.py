"""The mathematics: arrays in, arrays out. `Learner` is the way in.

Some words have one meaning throughout:

    energy      a feature's sum of squares, which for a table's state is its visits
    mass        how many rows the sums hold, each by its weight
    extent      one past the highest feature seen
    fit         a frozen copy of the sums, and its solution
    reference   the last solution that was worked out while learning
    block       a stretch of the stream; the spread of blocks, or of groups of ids, gives intervals
    fold        fix the residuals of blocks or groups at a solution, and let their matrices go
    tame        having rows enough that overlapping features do not interpolate them
"""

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
