"""The rows of the table. A contender is named `module.function:argument`, and returns a `Work`."""

from typing import NamedTuple

from benchmarks.release import PREFIX


class Row(NamedTuple):
    """A comparison. Its work and its peer's name identify it in the table.

    The two answers must agree within `tolerance`. With `errors` they need not: each is an MSE, the
    table shows both, and ours should be at most `1 + tolerance` times theirs.
    The other fields are targets, whose verdicts go to the terminal only.
    """

    work: str
    ours: str
    peer_name: str = "-"
    peer: str | None = None
    tolerance: float = 1e-3
    errors: bool = False
    faster: float | None = None
    slower: float | None = None
    first: float | None = None
    gigabytes: float | None = None
    seconds: float | None = None


def against(work, ours, *peers, **common):
    """A row for each `(name, contender, least speed-up)`."""
    return [Row(work, ours, name, peer, faster=faster, **common) for name, peer, faster in peers]


def released(work, ours, **targets):
    """A row beside the same work on release 0.1.0."""
    return Row(work, ours, "jdkf 0.1.0", PREFIX + ours, **{"slower": 1.15} | targets)


SIX, MONTE_CARLO, SAMPLING_ERROR = "sampling.six", "Monte Carlo, six filters", 0.03
SWEEPS = {
    "rounds": "consensus with 1 to 10 rounds",
    "steps": "consensus with five values of `steps`",
    "runs": "consensus with five values of `runs`",
    "network": "consensus on 20 random graphs",
}
ROWS = [
    *against(
        MONTE_CARLO,
        SIX,
        ("dynamax, one filter, plain", "sampling.dynamax:plain", 1),
        ("dynamax, one filter, tuned", "sampling.dynamax:tuned", 1),
        ("JAX by hand", "sampling.six_by_hand", 1),
        ("NumPy by hand", "sampling.six_in_numpy", 1),
        tolerance=SAMPLING_ERROR,
    ),
    released(MONTE_CARLO, SIX, tolerance=SAMPLING_ERROR, first=0.5),
    Row("ten times the runs", SIX + ":100000", "itself", SIX, SAMPLING_ERROR, slower=11),
    Row("ten times the steps", SIX + ":10000:1000", "itself", SIX, SAMPLING_ERROR, slower=11),
    Row("a million runs", SIX + ":1000000", gigabytes=1),
    *against(
        "consensus Monte Carlo, 20% loss",
        "sampling.lossy",
        ("JAX by hand", "sampling.lossy_by_hand", 1),
        tolerance=SAMPLING_ERROR,
    ),
    released("consensus Monte Carlo, 20% loss", "sampling.lossy", tolerance=SAMPLING_ERROR),
    Row(
        "Monte Carlo of consensus as a user's node program",
        "programs.sampled:user",
        "`ConsensusFilter`",
        "programs.sampled:built-in",
        slower=1.3,
    ),
    Row(
        "consensus as a node program, 20% loss",
        "programs.sampled:own:0.2",
        "`ConsensusFilter`",
        "programs.sampled:built-in:0.2",
        slower=1.25,
    ),
    *against(
        "private Monte Carlo, 40 rounds",
        "sampling.private",
        ("JAX by hand", "sampling.private_by_hand", 1),
        tolerance=SAMPLING_ERROR,
    ),
    released("private Monte Carlo, 40 rounds", "sampling.private", tolerance=SAMPLING_ERROR),
    *against(
        "central means of 10,000 records",
        "records.means:10000",
        ("dynamax, tuned", "records.dynamax:10000", 2),
        ("simdkalman", "records.simdkalman", 100),
    ),
    released("central means of 10,000 records", "records.means:10000"),
    *against(
        "2,000 records, own 10% gaps", "records.own_gaps", ("cuthbert", "records.cuthbert", 10)
    ),
    released("2,000 records, own 10% gaps", "records.own_gaps"),
    *against(
        "one record of 100,000 steps",
        "records.means:1:100000",
        ("statsmodels", "records.statsmodels", 1),
        ("dynamax, tuned", "records.dynamax:1:100000", 1),
    ),
    released("one record of 100,000 steps", "records.means:1:100000"),
    *against(
        "its log-likelihood's gradient",
        "records.gradient",
        ("dynamax, tuned", "records.dynamax_gradient", 1),
        tolerance=1e-2,
    ),
    released("its log-likelihood's gradient", "records.gradient", tolerance=1e-2),
    Row(
        "consensus, 10,000 nodes",
        "records.large_network:10000",
        "itself, 1,000 nodes",
        "records.large_network:1000",
        slower=12,
        gigabytes=2,
    ),
    released("consensus, 10,000 nodes", "records.large_network:10000"),
    *against(
        "extended filter, 2,000 records",
        "tracking.ours:extended",
        ("dynamax, `vmap`", "tracking.dynamax:extended", 3),
    ),
    *against(
        "unscented filter, 2,000 records",
        "tracking.ours:unscented",
        ("dynamax, `vmap`", "tracking.dynamax:unscented", 3),
    ),
    *against(
        "extended consensus, 2,000 records",
        "tracking.ours:consensus",
        ("textbook `vmap`", "tracking.consensus_by_vmap", 4),
    ),
    Row(
        "first call, 1,000 range sensors",
        "tracking.first_call:1000",
        "itself, 10 sensors",
        "tracking.first_call:10",
        first=1.5,
    ),
    *(
        row
        for shape in ("wide", "long")
        for work, ours in [
            (f"reading a {shape} log of a million rows", f"logs.read:{shape}:1000000")
        ]
        for row in (
            Row(
                work,
                ours,
                "itself, 100,000 rows",
                f"logs.read:{shape}:100000",
                slower=12,
                gigabytes=2,
            ),
            Row(work, ours, "pandas, told the format", f"logs.with_pandas:{shape}:1000000"),
        )
    ),
    *(
        Row(
            work,
            f"fitting.smooth:{gaps}",
            "statsmodels",
            f"fitting.smooth_by_statsmodels:{gaps}",
            1e-6,
            faster=1,
        )
        for gaps, work in {0: "smoothing 100,000 steps", 0.1: "the same, 10% gaps"}.items()
    ),
    *against(
        "fitting 17 numbers to 13,000 steps of ranges",
        "fitting.fit",
        ("JAX by hand", "fitting.fit_by_hand", 2),
        ("JAX by hand, with standard errors", "fitting.fit_by_hand:errors", 2),
    ),
    released("rod of 1,000, fused once", "records.rod_fused:1000", gigabytes=2),
    Row(
        "its local filters",
        "records.rod_local:1000",
        "itself, rod of 250",
        "records.rod_local:250",
        slower=4.4,
    ),
    released("its local filters", "records.rod_local:1000"),
    *(
        row
        for nodes, targets in {9: {}, 30: {"faster": 50}, 100: {"gigabytes": 2}}.items()
        for work, ours in [(f"design, ring of {nodes}", f"algebra.design:{nodes}")]
        for row in (
            Row(work, ours, "CVXPY", f"algebra.cvxpy:{nodes}", errors=True, **targets),
            released(work, ours, errors=True),
        )
    ),
    Row(
        "sampled design, 32 x 32 grid",
        "design.designed:32",
        "consensus, evaluated",
        "design.consensus:32",
        tolerance=-0.3,
        errors=True,
        gigabytes=2,
        seconds=60,
    ),
    Row(
        "sampled design, 7 x 7 grid",
        "design.designed:7",
        "the exact route",
        "design.designed:7:exact",
        tolerance=0.02,
        errors=True,
    ),
    Row(
        "20 sampled steps, 100 x 100 grid",
        "design.designed:100:sampled:20",
        "itself, 32 x 32",
        "design.designed:32:sampled:20",
        tolerance=0.1,
        errors=True,
        slower=12,
    ),
    Row(
        "greedy gains, 500 subsystems",
        "coupled.greedy:500",
        "NumPy by hand",
        "coupled.numpy_greedy:500",
        tolerance=1e-6,
        errors=True,
    ),
    *(
        Row(
            "decentralised design, 500 subsystems",
            "coupled.designed:500",
            name,
            f"coupled.{peer}:500",
            tolerance=tolerance,
            errors=True,
            gigabytes=4,
            seconds=180,
        )
        for name, peer, tolerance in (
            ("greedy, NumPy by hand", "numpy_greedy", -1e-4),
            ("central gain, NumPy by hand", "central", 0.02),
        )
    ),
    *(
        Row(
            f"{work}, 2,000 subsystems",
            f"coupled.{contender}:2000",
            "itself, 500",
            f"coupled.{contender}:500",
            tolerance=0.1,
            errors=True,
            slower=6,
        )
        for work, contender in (
            ("5,000 decentralised steps", "record"),
            ("100 sampled steps", "sampled"),
        )
    ),
    *against(
        "1,000 Riccati equations",
        "algebra.equations:are:jdkf",
        ("SciPy", "algebra.equations:are:peer", 10),
        tolerance=1e-9,
    ),
    released("1,000 Riccati equations", "algebra.equations:are:jdkf", tolerance=1e-9),
    *against(
        "1,000 Lyapunov equations",
        "algebra.equations:lyapunov:jdkf",
        ("NumPy, batched", "algebra.equations:lyapunov:peer", 1),
        tolerance=1e-9,
    ),
    released("1,000 Lyapunov equations", "algebra.equations:lyapunov:jdkf", tolerance=1e-9),
    *against(
        "100,000 fusions",
        "algebra.fusions",
        ("Stone Soup", "algebra.stonesoup", 100),
        ("NumPy, batched", "algebra.numpy_fusions", 1),
    ),
    released("100,000 fusions", "algebra.fusions"),
    *(
        Row(work, f"waiting.sweep:{over}", "its first point", "waiting.sweep:network:1", first=2)
        for over, work in SWEEPS.items()
    ),
    released(SWEEPS["network"], "waiting.sweep:network"),
    *(
        Row(
            work,
            f"waiting.command:{cache}",
            "jdkf 0.1.0",
            f"{PREFIX}waiting.command:empty",
            first=most,
        )
        for work, cache, most in (
            ("`jdkf compare`, empty cache", "empty", 0.7),
            ("`jdkf compare` again, other numbers", "used", 0.3),
        )
    ),
    released("`jdkf --help`", "waiting.usage"),
]
