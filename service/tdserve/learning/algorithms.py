"""The one place where an algorithm is registered."""

from tdserve.learning.ctd import CTD
from tdserve.learning.estimator import Estimator
from tdserve.learning.lstd import LSTD
from tdserve.learning.td import TD, AveragedTD

ALGORITHMS: dict[str, type[Estimator]] = {
    "td": TD,
    "averaged_td": AveragedTD,
    "ctd": CTD,
    "lstd": LSTD,
}
