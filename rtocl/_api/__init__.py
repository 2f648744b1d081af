"""The public functions and classes. They join the layers, so that a plan is saved without knowing a format."""

# ruff: noqa: F401 (rtocl.__all__ lists these)

from rtocl._api.checks import Comparison, Verification, compare, setup_opentps, verify
from rtocl._api.cohorts import Cohort, cohort
from rtocl._api.demonstration import demo
from rtocl._api.doses import dvh, inspect, load_treatment, recompute
from rtocl._api.explanations import Explanation, explain
from rtocl._api.extraction import features
from rtocl._api.learning import Training, predict_risk, simulate_cohort, train, validate
from rtocl._api.models import RiskModel, load_context, load_model, published_models
from rtocl._api.plans import Plan, adapt, load_patient, load_plan, plan
from rtocl._api.sweeps import Sweep, sweep
from rtocl.adaptation.requests import BenefitLimit, RiskLimit, RiskTerm
from rtocl.dose.treatment import Treatment
from rtocl.patient.patient import Patient
