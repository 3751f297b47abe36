"""Software testing as a Gymnasium environment, with an exact oracle to score policies against."""

from reliagym.envs.registration import register as _register
from reliagym.model.generator import random_problem
from reliagym.model.loading import load_problem
from reliagym.model.problem import Problem
from reliagym.support.errors import ProblemError
from reliagym.support.resources import configure

__version__ = "0.1.0"

_register()
