"""What is compared with what, and the ratio that we aim for."""

from typing import NamedTuple

from benchmarks.measuring import Job


class Comparison(NamedTuple):
    """A positive `target` is the least speed-up wanted; a negative one, the most times the cost.

    The two answers must agree to `tolerance`, where there is one. `fields` names what is compared
    in our `Measurement` and in theirs.
    """

    name: str
    work: str
    ours: Job
    against: str
    theirs: Job
    target: float | None
    tolerance: float | None = None
    fields: tuple[str, str] = ("warm", "warm")


def _cox(n: int, baseline: str, *rest: object) -> Job:
    return Job("ours.cox", (n, baseline, *rest))


def _r(work: str, n: int, sample: str = "visits") -> Job:
    return Job("peers.in_r", (work, sample, n))


_STUDY, _LU_SONG = Job("ours.replicates", cores=2), "Lu and Song, n = 400"
_SIZES = Job("studies.six_sizes")
_SLSQP = [("NumPy and SLSQP", False), ("SLSQP with a working set", True)]
_CLI, _SCRIPT = Job("processes.command_line"), Job("processes.lifelines_script")

_ANALYSIS, _FIRST = Job("analysis.whole", ("lifelines",)), ("first", "first")
_STRATA = [Job("ours.stratified", (count,)) for count in (100, 1)]
_FIRST_USES = {
    "another formula, subset or table": ("covariate category interaction subset table", 20),
    "a new family or response, built in": ("odds probit", 5),
    "a family of one's own": ("own_family", 5),
    "a response of one's own": ("own_response", 5),
    "the first `s()`": ("smooth", 5),
    "the first `index()`": ("index", 5),
    "the first step fit": ("Turnbull step", 5),
    "the first prediction or test": ("survival median test", 5),
    "the first plot": ("plot", 5),
}

_AGAINST_THE_RELEASE: list[tuple] = [
    (f"a replicate of {_LU_SONG}", _STUDY, 2, 1e-6),
    ("1,000 of them, whole process", Job("ours.whole_study", (1000,)), 2),
    ("a replicate of Pordeli et al., n = 400, screen included", Job("ours.index"), 3),
    ("its tracing and compilation", Job("ours.index", (2,)), 3, None, _FIRST),
]

# fmt: off
COMPARISONS = [
    Comparison("first", "an analysis of eleven steps, imports included",
               Job("analysis.whole", ("jaxsurv",)), "lifelines", _ANALYSIS, 1),
    *(
        Comparison("first", work, Job("analysis.slowest", tuple(steps.split())),
                   "lifelines' whole analysis", _ANALYSIS, target)
        for work, (steps, target) in _FIRST_USES.items()
    ),
    Comparison("first", "a first spline Cox fit, n = 100,000", _cox(100_000, "spline"),
               "lifelines' Weibull", Job("peers.weibull", (100_000,)), 1, None, _FIRST),
    Comparison("first", "a first step Cox fit with standard errors, n = 100,000",
               _cox(100_000, "step"), "icenReg, without them", _r("ic_sp", 100_000), 10, None,
               _FIRST),
    Comparison("laws", "a first Weibull fit, n = 100,000", Job("laws.weibull", (100_000,)),
               "lifelines", Job("peers.weibull", (100_000,)), 2, 1e-3, _FIRST),
    Comparison("strata", "100 strata, n = 20,000, first call", _STRATA[0],
               "none", _STRATA[1], -5, 0.05, _FIRST),
    Comparison("strata", "the same, again", _STRATA[0], "none", _STRATA[1], -5),
    *(
        Comparison("study", f"a replicate of {_LU_SONG}", _STUDY,
                   peer, Job("loops.replicates", (working_set,)), 50, 1e-3)
        for peer, working_set in _SLSQP
    ),
    *(
        Comparison("study", work, job, "the release", job._replace(released=True), *rest)
        for work, job, *rest in _AGAINST_THE_RELEASE
    ),
    Comparison("study", "a replicate of Lu and Song, on two cores", _STUDY,
               "one core", Job("ours.replicates", cores=1), 1.7, 1e-9),
    Comparison("study", "a replicate of a cure family of one's own, n = 400",
               Job("cure.replicates"), "NumPy and SLSQP", Job("cure.loop"), 20, 1e-4),
    *(
        Comparison("bootstrap", f"1,000 bootstrap refits of {_LU_SONG}", Job("ours.bootstrap"),
                   peer, Job("loops.bootstrap", (working_set,)), 30, 0.04)
        for peer, working_set in _SLSQP
    ),
    Comparison("newton", "a Newton step of those refits", Job("ours.newton_step", cores=1),
               "its bare arithmetic", Job("ours.bare_step", cores=1), -3),
    *(
        Comparison("spline", f"spline Cox, n = {n:,}", _cox(n, "spline"), *peer, tolerance)
        for n, tolerance in [(1000, 0.02), (100_000, 0.002)]
        for peer in [("tram", _r("tram", n), 15),
                     ("lifelines' Weibull", Job("peers.weibull", (n,)), 2)]
    ),
    Comparison("step", "step Cox with standard errors, n = 100,000", _cox(100_000, "step"),
               "icenReg, without them", _r("ic_sp", 100_000), 15, 1e-4),
    Comparison("step", "step Cox, 100 bootstrap draws, n = 1,000", _cox(1000, "step", 100),
               "icenReg, on all cores", _r("ic_sp_bootstrap", 1000), 10, 1e-4),
    *(
        Comparison("turnbull", "Turnbull, n = 100,000", Job("ours.turnbull", (100_000,)),
                   *peer, 2, 0.005)
        for peer in [("icenReg", _r("ic_np", 100_000)),
                     ("SurPyval", Job("peers.surpyval_turnbull", (100_000,)))]
    ),
    Comparison("smooth", "a self-tuned smooth, batched, n = 400", Job("ours.self_tuned"),
               "mgcv", _r("mgcv", 400, "curved"), 5, 0.03),
    Comparison("study", "a study of six sample sizes, compilation included", _SIZES,
               "the release", _SIZES._replace(released=True), 2, 1e-3),
    Comparison("study", "a replicate of Ma and Kosorok, step baseline, n = 400",
               Job("studies.step_replicates"),
               "icenReg, with no penalty", _r("ic_sp_replicates", 400, "ma_kosorok"), 20, 1e-3),
    Comparison("study", "a replicate of the simple score, n = 1,000",
               Job("ours.linear_replicates"),
               "NumPy and SciPy", Job("loops.linear_replicates"), 5, 0.005),
    *(
        Comparison("growth", f"{baseline} Cox, n = 1,000,000", _cox(1_000_000, baseline),
                   "n = 100,000", _cox(100_000, baseline), -11, 0.03)
        for baseline in ("spline", "step")
    ),
    *(
        Comparison("released", work, job, "the release", job._replace(released=True), -1.5)
        for work, job in [
            ("spline Cox, n = 1,000", _cox(1000, "spline")),
            ("spline Cox, n = 100,000", _cox(100_000, "spline")),
            ("step Cox, n = 100,000", _cox(100_000, "step")),
            ("step Cox, 100 bootstrap draws, n = 1,000", _cox(1000, "step", 100)),
            ("step Cox, 20,000 rows with exact times", _cox(20_000, "step", 0, True)),
            ("Turnbull, n = 100,000", Job("ours.turnbull", (100_000,))),
            ("a self-tuned smooth, batched, n = 400", Job("ours.self_tuned")),
            ("linear, simple, n = 10,000", Job("ours.linear", (10_000, "simple"))),
        ]
    ),
    *(
        Comparison("linear", f"linear, {method}, n = 100,000",
                   Job("ours.linear", (100_000, method)),
                   "n = 10,000", Job("ours.linear", (10_000, method)), -15)
        for method in ("simple", "efficient", "plugin", "mle")
    ),
    Comparison("changing", "20,000 subjects with 10 periods each, and one with 500",
               Job("changing.periods", (20_000, 10, 500)),
               "200,000 plain rows", Job("changing.periods", (200_000, 1, 1)), -3, 0.05),
    Comparison("nodes", "a normal frailty, 10,000 current-status rows, first call",
               Job("nodes.random_intercept", (10_000,)),
               "lme4, with 100 points", _r("glmer", 10_000, "herds"), 1, 0.002, _FIRST),
    *(
        Comparison("nodes", f"`{option}=`, n = 10,000",
                   Job("nodes.integral", (option, 10_000, True)),
                   "plain intervals", Job("nodes.integral", (option, 10_000, False)), -10)
        for option in ("origin", "cause")
    ),
    Comparison("command", "`jaxsurv fit` on the mice, whole process", _CLI,
               "a lifelines script", _SCRIPT, 1, 0.2),
]

# Work with no rival.
ALONE = [
    ("long", f"100,000 replicates of {_LU_SONG}, for each", Job("ours.long_study", (100_000,))),
    ("step", "step Cox, 20,000 rows with exact times", _cox(20_000, "step", 0, True)),
]
# fmt: on
