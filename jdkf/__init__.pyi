from . import fusion, linalg, motion, privacy, scenarios, sensors
from ._cache import enable_cache
from .core.base import AbstractFilter, FilterState
from .core.node import Node
from .core.node_filter import AbstractNodeFilter
from .deployment.live import DeployedNode, deploy
from .design.fitting import Fit, fit
from .design.optimize import Design, optimize
from .design.storage import load, save
from .estimate import Estimate
from .evaluation.bandwidth import bandwidth
from .evaluation.bound import cramer_rao_bound
from .evaluation.exact import ExactError, exact_error
from .evaluation.innovations import innovations
from .evaluation.likelihood import log_likelihood
from .evaluation.monte_carlo import MonteCarloError, monte_carlo
from .evaluation.run import run
from .evaluation.simulate import simulate
from .evaluation.smooth import smooth
from .evaluation.steady import SteadyError, steady_error
from .filters.blue import BlueFilter
from .filters.central import CentralFilter
from .filters.consensus import ConsensusFilter
from .filters.decentralized import DecentralizedFilter
from .filters.diffusion import DiffusionFilter
from .filters.gated import Gated
from .filters.information_weighted import InformationWeightedFilter
from .filters.intersection import IntersectionFilter
from .filters.kalman_consensus import KalmanConsensusFilter
from .filters.local import LocalFilter
from .filters.partitioned import PartitionedFilter
from .filters.private import PrivateFilter
from .filters.sharing import MeasurementSharingFilter
from .filters.unscented import Unscented
from .filters.weighted import WeightedFilter
from .logs.log import Log
from .logs.read import read_log
from .model import Model, NonlinearModel
from .network import Network
from .report.compare import compare
from .report.comparison import Comparison
from .report.curves import plot_privacy
from .report.estimates import plot_ellipses, plot_partition
from .report.residuals import plot_innovations
from .report.sweep import sweep
from .report.trends import Sweep
from .scenarios.files import load_scenario, save_scenario
from .scenarios.scenario import Scenario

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
    "Sweep",
    "Unscented",
    "WeightedFilter",
    "bandwidth",
    "compare",
    "cramer_rao_bound",
    "deploy",
    "enable_cache",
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
    "sweep",
]
