from . import datasets as datasets, designs as designs, simulate as simulate
from ._compile.batching import batch_map as batch_map
from ._engine.descent import Descent as Descent
from ._engine.diagnose import check_likelihood as check_likelihood
from ._engine.functions import Composed as Composed
from ._engine.inference import (
    delta_method as delta_method,
    efficient_scores as efficient_scores,
    influence as influence,
    information as information,
    profile_information as profile_information,
    profile_loglik as profile_loglik,
    scores as scores,
)
from ._engine.maximize import maximize as maximize
from ._engine.parameters import (
    Monotone as Monotone,
    Positive as Positive,
    Sphere as Sphere,
    UnitInterval as UnitInterval,
    constrain as constrain,
    log_jacobian as log_jacobian,
)
from ._engine.resampling import Bootstrap as Bootstrap, Jackknife as Jackknife
from ._engine.solution import Solution as Solution, Status as Status
from ._engine.uncertainty import standard_errors as standard_errors
from ._errors import DataError as DataError, FitWarning as FitWarning
from ._files import read_table as read_table
from ._fit.calls import compare as compare, fit as fit, load as load, logrank_test as logrank_test
from ._fit.result import Fit as Fit
from ._formulas.visits import intervals_from_visits as intervals_from_visits
from ._linear import LinearRegression as LinearRegression
from ._models.baselines.base import Baseline as Baseline
from ._models.baselines.constant import PiecewiseConstant as PiecewiseConstant
from ._models.baselines.splines import PiecewiseLinear as PiecewiseLinear, Spline as Spline
from ._models.causes import Causes as Causes
from ._models.data import Data as Data
from ._models.families.additive import Additive as Additive
from ._models.families.base import Family as Family
from ._models.families.cure import Cure as Cure
from ._models.families.exponential_power import ExponentialPower as ExponentialPower
from ._models.families.links import Link as Link
from ._models.families.odds_rate import OddsRate as OddsRate
from ._models.frailty import Frailty as Frailty
from ._models.model import Model as Model
from ._models.responses.base import Response as Response
from ._models.selection import select_by_bic as select_by_bic
from ._models.terms.base import Term as Term
from ._models.terms.index import Index as Index
from ._models.terms.linear import Linear as Linear
from ._models.terms.network import Network as Network
from ._models.terms.smooth import Smooth as Smooth
from ._models.terms.strata import Strata as Strata
from ._models.terms.varying import Varying as Varying
from ._nonparametric.step import Step as Step
from ._numerics.isotonic import isotonic_regression as isotonic_regression
from ._numerics.logs import (
    interval_log_probability as interval_log_probability,
    log1mexp as log1mexp,
)
from ._numerics.quadrature import integrate as integrate, log_expectation as log_expectation
from ._numerics.splines import bspline_basis as bspline_basis, monotone_basis as monotone_basis
from ._plots import plot_intervals as plot_intervals
from ._studies.run import monte_carlo as monte_carlo
from ._studies.study import Study as Study

__version__: str
