"""The released interface. Entries may be added here, and never removed.

A default changes only to correct wrong results, and the old value must then still be taken.
"""

import inspect
import json

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpeak
from jaxpeak._cli.main import _parser, main

SHARED = {"counts": None, "weights": None, "bandwidth": None, "kernel": "gaussian"}
LOOP = {"family": dist.Normal, "m_step": None, "tol": None}
SELF_TUNING = SHARED | LOOP | {"bounds": None, "resolution": None, "grid_size": None}
PAPER = SHARED | LOOP | {"background": "fft", "grid_size": 1024, "max_iter": 5000, "history": False}
# The positional arguments, in order, and the defaults of all that have one.
CALLS = {
    "fit": ("y", SELF_TUNING | {"near": None, "max_iter": 1000, "censored": None}),
    "fit_histogram": ("counts edges", {"edges": None, "sigma": None}),
    "fit_peaks": ("y n_peaks", {"n_peaks": None, "max_peaks": 8}),
    "fit_trend": (
        "x y",
        {"model": "smooth", "family": dist.Normal, "max_iter": 500}
        | dict.fromkeys(["start", "m_step", "counts", "weights", "sigma"]),
    ),
    "fit_multivariate": (
        "X",
        {"choose": "heaviest"} | dict.fromkeys(["near", "counts", "weights", "sigma"]),
    ),
    "MultivariateFit.interval": ("self level", {"level": 0.95}),
    "MultivariateFit.membership": ("self X", {"sigma": None}),
    "MultivariateFit.distances": ("self X", {"sigma": None}),
    "MultivariateFit.q_values": ("self X", {"sigma": None}),
    "peak_stats": ("y axis", {"axis": None}),
    "PeakStats.interval": ("self level", {"level": 0.95}),
    "bootstrap": ("key y n_draws", {"n_draws": 500}),
    "plugin_em": ("y", PAPER | {"init": "modes", "stop": "parameters"}),
    "sequential_em": ("y n_peaks", {}),
    "gradient_ascent": ("y optimizer", {}),
    "log_likelihood": (
        "y params mass background_weights",
        SHARED | {"background_weights": None, "family": dist.Normal, "grid_size": 1024},
    ),
    "peak_loss": ("predictions targets", {}),
    "contaminated": ("name peak", {"mass": None}),
    "Contaminated": ("peak mass weights", {"weights": None, "validate_args": None}),
    "Contaminated.membership": ("self y", {}),
    "init_to_peak": ("key model", {}),
    "kde": ("y", SHARED | {"grid_size": 1024}),
    "simulate": (
        "sampler estimator n_seeds",
        {"grid": None, "key": None, "batch_size": None, "progress": True},
    ),
    "plot": (
        "fit y",
        {"ax": None, "residuals": False, "counts": None, "weights": None, "censored": None}
        | {"x": None, "sigma": None},
    ),
    "Family": ("distribution", {"start": None}),
    "Fit.interval": ("self level", {"level": 0.95}),
    "Fit.membership": ("self y", {}),
    "Fit.quantile": ("self q level", {"level": 0.9}),
    "Fit.q_values": ("self y", {}),
    "Peaks.quantile": ("self q level", {"level": 0.9}),
    "Peaks.interval": ("self level", {"level": 0.95}),
    "Peaks.membership": ("self y", {}),
    "Trend.at": ("self x", {}),
    "Trend.interval": ("self level", {"level": 0.95}),
    "Trend.membership": ("self x y sigma", {"sigma": None}),
    "Trend.z_scores": ("self x y sigma", {"sigma": None}),
    "families.SkewNormal": ("loc scale skewness", {"loc": 0, "scale": 1, "skewness": 0}),
    "families.BoxCoxNormal": ("loc scale power", {"loc": 1, "scale": 1, "power": 0}),
}
# What the functions that take **options pass on.
OPTIONS = {
    "fit_peaks": [*SELF_TUNING, "max_iter", "censored", "axis"],
    "fit_histogram": [*LOOP, "near", "bandwidth", "kernel", "grid_size", "max_iter"],
    "bootstrap": [*SELF_TUNING, "max_iter", "near", "censored"],
    "sequential_em": [*PAPER, "stop"],
    "gradient_ascent": [*PAPER.keys() - {"m_step"}, "init"],
}
MEMBERS = """params loc scale mass stderr sensitivity paper_stderr interval status converged peak
    background mixture membership log_likelihood n iterations bandwidth history area"""
STATUSES = "CONVERGED MAX_ITER COLLAPSED BAD_INPUT NO_PEAK AMBIGUOUS SPIKE CROWDED"
FLAGS = """--counts --by --sheet --limits --against --model --choose
    --demo --column --decimal --peaks --family --near --plot --json --version --help -h"""
FAMILIES = """Normal StudentT Cauchy Laplace Logistic Gumbel LogNormal Gamma Weibull Beta SkewNormal
    BoxCoxNormal"""
JSON_KEYS = "peaks family status converged message n log_likelihood notes"
TREND_MEMBERS = (
    "coefficients stderr interval at membership z_scores mass status converged n iterations"
)
TREND_PEAK_MEMBERS = "params loc scale mass stderr sensitivity interval quantile peak"
JSON_TREND_KEYS = "model against mass coefficients curve family status converged message n notes"
MULTIVARIATE_MEMBERS = """loc scale covariance mass stderr sensitivity interval status converged n
    names peak membership distances q_values other_peaks"""
JSON_MULTIVARIATE_KEYS = """columns loc scale covariance mass stderr sensitivity interval
    other_peaks family status converged message n notes"""
JSON_PEAK_KEYS = "params mass stderr sensitivity interval"
COLLECTING = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


def test_every_public_name_is_pinned():
    pinned = {name.split(".")[0] for name in CALLS} | {"FitWarning", "Status"}
    assert set(jaxpeak.__all__) == pinned and issubclass(jaxpeak.FitWarning, UserWarning)


@pytest.mark.parametrize("name", CALLS)
def test_arguments_keep_their_order_and_defaults(name):
    call = jaxpeak
    for part in name.split("."):
        call = getattr(call, part)
    arguments = inspect.signature(call.__init__ if inspect.isclass(call) else call).parameters
    arguments = list(arguments.values())[inspect.isclass(call) :]
    positional, defaults = CALLS[name][0].split(), CALLS[name][1]
    assert [a.name for a in arguments if a.kind < a.VAR_POSITIONAL][: len(positional)] == positional
    assert {a.name: a.default for a in arguments}.items() >= defaults.items()
    required = {a.name for a in arguments if a.default is a.empty and a.kind not in COLLECTING}
    assert required == set(positional) - defaults.keys()


@pytest.mark.parametrize("name", OPTIONS)
def test_passed_on_options_are_still_known(name):
    with pytest.raises(TypeError, match="it takes") as refusal:
        getattr(jaxpeak, name)(jax.random.key(0), None, no_such_option=1)
    assert set(OPTIONS[name]) <= set(str(refusal.value).split("it takes ")[1][:-1].split(", "))


def test_results_keep_their_members(y):
    fit = jaxpeak.fit(y)
    assert set(MEMBERS.split()) <= set(dir(fit))
    assert {*MEMBERS.split(), "count"} <= {*dir(jaxpeak.Peaks), *jaxpeak.Peaks.__dataclass_fields__}
    for keyed in fit.stderr, fit.sensitivity, fit.paper_stderr, fit.interval():
        assert keyed.keys() == {"loc", "scale", "mass"}
    for distribution in fit.peak, fit.background, fit.mixture, jaxpeak.kde(y):
        assert isinstance(distribution, dist.Distribution)
    assert fit.background.bandwidth > 0 and jaxpeak.kde(y).bandwidth > 0


def test_status_codes_keep_their_numbers():
    for code, name in enumerate(STATUSES.split()):
        assert jaxpeak.Status[name] == code and jaxpeak.Status(code).message


def test_the_command_keeps_its_flags_and_json_keys(capsys):
    parser = _parser()
    assert set(FLAGS.split()) <= {flag for a in parser._actions for flag in a.option_strings}
    for family in FAMILIES.split():
        assert parser.parse_args(["-", "--family", family, "--decimal", "comma"]).family == family
    assert main(["--demo", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report.keys() >= set(JSON_KEYS.split()) and report["status"] == "converged"
    assert report["peaks"][0].keys() >= {"area", *JSON_PEAK_KEYS.split()}


def test_trends_keep_their_members_and_json_keys(y, tmp_path, capsys):
    rows = np.column_stack([np.linspace(0, 1, y.size), y])
    trend = jaxpeak.fit_trend(*rows.T, model="linear")
    assert set(TREND_MEMBERS.split()) <= set(dir(trend))
    assert set(TREND_PEAK_MEMBERS.split()) <= set(dir(trend.at(0.5)))
    np.savetxt(tmp_path / "rows.txt", rows)
    assert main([str(tmp_path / "rows.txt"), "--against", "1", "--model", "linear", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report.keys() >= set(JSON_TREND_KEYS.split())
    assert report["curve"][0].keys() >= {"x", *JSON_PEAK_KEYS.split()}
    assert report["coefficients"]["slope"].keys() >= {"estimate", "stderr", "interval"}


def test_multivariate_fits_keep_their_members_and_json_keys(cloud, tmp_path, capsys):
    fit = jaxpeak.fit_multivariate(cloud)
    assert set(MULTIVARIATE_MEMBERS.split()) <= set(dir(fit))
    for keyed in fit.stderr, fit.sensitivity, fit.interval():
        assert keyed.keys() == {"loc", "scale", "covariance", "mass"}
    np.savetxt(tmp_path / "rows.txt", cloud)
    assert main([str(tmp_path / "rows.txt"), "--column", "1", "--column", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out).keys() >= set(JSON_MULTIVARIATE_KEYS.split())
