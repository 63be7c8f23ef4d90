"""The one place where an algorithm is registered."""

from tdserve.learning.algorithms.averaged import AveragedTD
from tdserve.learning.algorithms.ctd import CTD
from tdserve.learning.algorithms.estimator import Estimator
from tdserve.learning.algorithms.lstd import LSTD
from tdserve.learning.algorithms.td import TD
from tdserve.learning.algorithms.tdrc import TDRC

ALGORITHMS: dict[str, type[Estimator]] = {
    "td": TD,
    "averaged_td": AveragedTD,
    "ctd": CTD,
    "lstd": LSTD,
    "tdrc": TDRC,
}
