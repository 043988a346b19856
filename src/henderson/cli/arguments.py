"""The options of the command. Names that the library checks, such as those of methods, are left to it."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from henderson import __version__
from henderson.errors import InputError

_FIT = """examples:
  henderson fit sleepstudy.csv "Reaction ~ Days + (Days | Subject)"
  henderson fit trial.csv "y ~ arm*visit" --residual "us(visit | id)" --anova --pairwise arm --by visit
  henderson fit calves.csv "y ~ sex + (1 | id)" --pedigree id=pedigree.csv --random-effects --reliability

The exit status is 0 after a converged fit, 1 if a fit did not converge, and 2 for bad input."""

_VERIFY = """With no arguments it checks a simulated design. Misprinted formulas must fail as printed.
The exit status is 0 if every verdict is as expected, 1 if one is not, and 2 for bad input."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


class _Pairs(argparse.Action):
    """Collects each NAME=VALUE in a dict."""

    def __call__(self, parser: Any, namespace: Any, text: Any, option_string: str | None = None) -> None:
        # A parameter's name may hold "=", as may the path of a file.
        name, _, value = text.partition("=") if self.metavar == "TERM=FILE" else text.rpartition("=")
        pairs, name = getattr(namespace, self.dest) or {}, name.strip()
        if not name or not value:
            parser.error(f"{option_string} needs {self.metavar}, not {text!r}")
        if name in pairs:
            parser.error(f"{option_string} names {name!r} twice")
        setattr(namespace, self.dest, {**pairs, name: value})


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers, such as 2,0.5,1") from None


def _model(parser: argparse.ArgumentParser, nargs: str | None) -> None:
    parser.add_argument("file", nargs=nargs, metavar="FILE", help="a CSV, TSV, Parquet, Excel or SAS file")
    parser.add_argument("formula", nargs=nargs, metavar="FORMULA", help='as in lme4: "y ~ x + (1 | g)"')

    add = parser.add_argument_group("model").add_argument
    add(
        "--residual", metavar="STRUCTURE", help='the covariance of the errors, such as "ar1(visit | subject)"'
    )
    add("--weights", metavar="COLUMN", help="prior weights")
    add("--offset", metavar="COLUMN", help="a known part of the mean")
    add("--known-variance", metavar="COLUMN", help="known sampling variances")
    add(
        "--kernel",
        action=_Pairs,
        metavar="TERM=FILE",
        help="a relationship matrix, labelled on both sides; TERM=none for unrelated levels; repeatable",
    )
    add(
        "--pedigree",
        action=_Pairs,
        metavar="TERM=FILE",
        help="a table of each individual and its two parents; repeatable",
    )

    add = parser.add_argument_group("estimation").add_argument
    add(
        "--method",
        default="reml",
        help="reml (default), ml, minqe-i, minqe-ui, dersimonian-laird or paule-mandel",
    )
    add("--information", default="expected", help="expected (default), or observed as in SAS and lmerTest")
    add("--algorithm", default="newton", help="newton (default), fixed-point or lbfgs")
    add("--start", action=_Pairs, metavar="NAME=VALUE", help="a start, or the prior of a MINQE; repeatable")
    add("--fixed", action=_Pairs, metavar="NAME=VALUE", help="hold a covariance parameter; repeatable")

    add = parser.add_argument_group("reading FILE (worked out from the file by default)").add_argument
    add("--encoding", help="such as cp1250")
    add("--delimiter", metavar="CHARACTER", help=r"between the cells; \t is a tab")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--sheet", metavar="NAME", help="the name of a worksheet")


def _tables(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("inference").add_argument
    add(
        "--ddf",
        metavar="METHOD",
        help="for standard errors and df (default kenward-roger; satterthwaite after ML); "
        "integrated for short intervals of random effects, cr2 for robust ones; an unknown name lists all",
    )
    add("--level", type=float, default=0.95, help="of the intervals (default 0.95)")
    add("--alternative", help="two-sided (default); greater for a lower limit alone; less for an upper one")
    add("--value", type=float, help="what each estimate is tested against (default 0, or a ratio of 1)")
    add(
        "--equivalence",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="test that each estimate lies within these margins",
    )

    add = parser.add_argument_group("more tables").add_argument
    add(
        "--anova",
        nargs="?",
        type=int,
        const=3,
        choices=(1, 2, 3),
        help="F tests of the terms (default type 3)",
    )
    add("--random-effects", action="store_true", help="every EBLUP with its interval")
    add("--reliability", action="store_true", help="add the reliability of each EBLUP, 1 - PEV / Var(u)")
    add(
        "--confint",
        nargs="?",
        const="modified-profile",
        metavar="METHOD",
        help="intervals for the covariance parameters: modified-profile (default), profile, satterthwaite, "
        "mls, q-profile or wald",
    )
    add("--profile", action="store_true", help="profile-likelihood intervals for the covariance parameters")
    add("--predict", metavar="FILE", help="predictions for the rows of a file")
    add(
        "--interval",
        help="of --predict or --invert: mean (default) or observation; of --predict, tolerance too",
    )
    add(
        "--content", type=float, help="the share of new observations that tolerance limits hold (default 0.9)"
    )
    add(
        "--invert",
        action=_Pairs,
        metavar="COVARIATE=Y,Y,...",
        help="the covariate's value at which the response is Y",
    )
    add("--within", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the range in which --invert looks")
    add("--no-random", action="store_true", help="predictions, residuals and leverages of the fixed effects")
    add("--conditional", action="store_true", help="predict each error from those it is correlated with")
    add("--new-levels", action="store_true", help="predict with u = 0 for levels that the fit has not seen")
    add("--compare", metavar="FORMULA", help="test a smaller model against this one")
    add("--test", help="for that: likelihood-ratio, exact, or a --ddf method (default: the one that applies)")


def _means(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("means and comparisons")
    add = group.add_argument
    add("--means", metavar="FACTOR", help="estimated marginal means; a:b for combinations")
    add("--trends", metavar="COVARIATE", help="the slopes of the means in a covariate")
    add("--pairwise", metavar="FACTOR", help="the differences between the means")
    add("--contrasts", metavar="FACTOR", help="contrasts of the means")
    kinds = group.add_mutually_exclusive_group()
    kinds.add_argument(
        "--kind", help="control (default), poly, consecutive or pairwise; KIND,KIND for the factors of a:b"
    )
    kinds.add_argument(
        "--contrast-weights",
        action=_Pairs,
        metavar="LABEL=W,W,...",
        help="a contrast of your own; repeatable",
    )
    add("--control", metavar="LEVEL", help="the level to compare with (default: the first)")
    add("--by", metavar="FACTOR", help="each of these tables within each level of this factor")
    add("--at", action=_Pairs, metavar="NAME=VALUES", help="the values of a variable, such as age=8,10")
    add("--margins", choices=("equal", "proportional"), help="the weights of the other factors' levels")
    add("--scale", help="model (default), or response for the means and ratios of a response such as log(y)")
    add("--trend", metavar="COVARIATE", help="compare the slopes in a covariate, in place of the means")
    add("--adjust", help="tukey, dunnett, mvt, holm, bonferroni or none (default: the usual one of the kind)")
    add("--family", help="by (default) adjusts within each level of --by, and all across them")


def _diagnostics(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("diagnostics").add_argument
    add("--vcov", action="store_true", help="the covariance matrix of the fixed effects")
    add("--covariance", action="append", metavar="TERM", help="that of a random term or Residual; repeatable")
    add("--correlation", action="store_true", help="give those as correlations")
    add("--r2", action="store_true", help="Nakagawa's marginal and conditional R2")
    add("--icc", action="store_true", help="the intraclass correlation, and each term's part of it")
    add("--heterogeneity", action="store_true", help="Q, I2 and H2, given --known-variance")
    add(
        "--residuals",
        nargs="?",
        const="raw",
        choices=("raw", "pearson", "normalized", "studentized"),
        help="each row's fitted value and residual (default raw)",
    )
    add("--leverage", action="store_true", help="each row's leverage")
    add(
        "--influence",
        nargs="?",
        const=True,
        metavar="GROUP",
        help="refit without each level of a column or a term (default: without each row)",
    )


def _output(parser: argparse.ArgumentParser, *, saves: bool) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--csv", metavar="FOLDER", help="write each table to a CSV file of its name there")
    add("--json", metavar="FILE", help="write everything to a JSON file; - prints it in place of the text")
    if saves:
        add("--save", metavar="FILE", help="save the fit, with the data that it reads, for hd.load")
    add("--no-cache", action="store_true", help="keep no compiled programs, as with HENDERSON_NO_CACHE=1")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments. An error in them is an `InputError`."""
    parser = _Parser(prog="henderson", description="Linear mixed models with small-sample inference.")
    parser.add_argument("--version", action="version", version=f"henderson {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    about = "fit a model to a file and print its summary"
    fit = commands.add_parser(
        "fit", help=about, description=about, epilog=_FIT, usage="henderson fit FILE FORMULA [options]"
    )
    _model(fit, None)
    _tables(fit)
    _means(fit)
    _diagnostics(fit)
    _output(fit, saves=True)

    about = "check the formulas of Witkovsky (2012) against automatic differentiation"
    verify = commands.add_parser(
        "verify",
        help=about,
        description=about,
        epilog=_VERIFY,
        usage="henderson verify [FILE FORMULA] [options]",
    )
    fit.prog, verify.prog = "henderson fit", "henderson verify"
    _model(verify, "?")
    add = verify.add_argument_group("verification").add_argument
    add("--theta", type=_numbers, metavar="V,V,...", help="the covariance parameters (default: the estimate)")
    add("--tolerance", type=float, default=1e-9, help="the largest relative error that passes (default 1e-9)")
    _output(verify, saves=False)
    return parser.parse_args(argv)
