"""Distributed Kalman filtering in JAX."""

from jdkf import fusion, linalg, privacy
from jdkf.filters.partitioned import PartitionedFilter
from jdkf.filters.private import PrivateFilter
from jdkf.design.optimize import Design, optimize
from jdkf.design.storage import load, save
from jdkf.evaluation.limits import bandwidth, cramer_rao_bound
from jdkf.evaluation.steady import SteadyError, steady_error
from jdkf.estimate import Estimate
from jdkf.evaluation.exact import ExactError, exact_error
from jdkf.evaluation.likelihood import log_likelihood
from jdkf.evaluation.monte_carlo import MonteCarloError, monte_carlo
from jdkf.evaluation.run import run
from jdkf.evaluation.simulate import simulate
from jdkf.filters.base import AbstractFilter, FilterState
from jdkf.filters.blue import BlueFilter
from jdkf.filters.central import CentralFilter
from jdkf.filters.consensus import ConsensusFilter
from jdkf.filters.intersection import IntersectionFilter
from jdkf.filters.local import LocalFilter
from jdkf.filters.sharing import MeasurementSharingFilter
from jdkf.filters.weighted import WeightedFilter
from jdkf.model import Model
from jdkf.network import Network
