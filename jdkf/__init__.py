"""Distributed Kalman filtering in JAX. What is not listed here is private."""

from jdkf import fusion, linalg, motion, privacy, scenarios, sensors
from jdkf.core.base import AbstractFilter, FilterState
from jdkf.core.node import Node
from jdkf.core.node_filter import AbstractNodeFilter
from jdkf.deployment.live import DeployedNode, deploy
from jdkf.design.fitting import Fit, fit
from jdkf.design.optimize import Design, optimize
from jdkf.design.storage import load, save
from jdkf.estimate import Estimate
from jdkf.evaluation.bandwidth import bandwidth
from jdkf.evaluation.bound import cramer_rao_bound
from jdkf.evaluation.exact import ExactError, exact_error
from jdkf.evaluation.innovations import innovations
from jdkf.evaluation.likelihood import log_likelihood
from jdkf.evaluation.monte_carlo import MonteCarloError, monte_carlo
from jdkf.evaluation.run import run
from jdkf.evaluation.simulate import simulate
from jdkf.evaluation.smooth import smooth
from jdkf.evaluation.steady import SteadyError, steady_error
from jdkf.filters.blue import BlueFilter
from jdkf.filters.central import CentralFilter
from jdkf.filters.consensus import ConsensusFilter
from jdkf.filters.decentralized import DecentralizedFilter
from jdkf.filters.diffusion import DiffusionFilter
from jdkf.filters.gated import Gated
from jdkf.filters.information_weighted import InformationWeightedFilter
from jdkf.filters.intersection import IntersectionFilter
from jdkf.filters.kalman_consensus import KalmanConsensusFilter
from jdkf.filters.local import LocalFilter
from jdkf.filters.partitioned import PartitionedFilter
from jdkf.filters.private import PrivateFilter
from jdkf.filters.sharing import MeasurementSharingFilter
from jdkf.filters.unscented import Unscented
from jdkf.filters.weighted import WeightedFilter
from jdkf.logs.log import Log
from jdkf.logs.read import read_log
from jdkf.model import Model, NonlinearModel
from jdkf.network import Network
from jdkf.report.compare import compare
from jdkf.report.comparison import Comparison
from jdkf.report.curves import plot_privacy
from jdkf.report.estimates import plot_ellipses, plot_partition
from jdkf.report.residuals import plot_innovations
from jdkf.scenarios.files import load_scenario, save_scenario
from jdkf.scenarios.scenario import Scenario

__all__ = [
    "AbstractFilter",
    "AbstractNodeFilter",
    "BlueFilter",
    "CentralFilter",
    "Comparison",
    "ConsensusFilter",
    "DecentralizedFilter",
    "DeployedNode",
    "Design",
    "DiffusionFilter",
    "Estimate",
    "ExactError",
    "FilterState",
    "Fit",
    "Gated",
    "InformationWeightedFilter",
    "IntersectionFilter",
    "KalmanConsensusFilter",
    "LocalFilter",
    "Log",
    "MeasurementSharingFilter",
    "Model",
    "MonteCarloError",
    "Network",
    "Node",
    "NonlinearModel",
    "PartitionedFilter",
    "PrivateFilter",
    "Scenario",
    "SteadyError",
    "Unscented",
    "WeightedFilter",
    "bandwidth",
    "compare",
    "cramer_rao_bound",
    "deploy",
    "exact_error",
    "fit",
    "fusion",
    "innovations",
    "linalg",
    "load",
    "load_scenario",
    "log_likelihood",
    "monte_carlo",
    "motion",
    "optimize",
    "plot_ellipses",
    "plot_innovations",
    "plot_partition",
    "plot_privacy",
    "privacy",
    "read_log",
    "run",
    "save",
    "save_scenario",
    "scenarios",
    "sensors",
    "simulate",
    "smooth",
    "steady_error",
]
