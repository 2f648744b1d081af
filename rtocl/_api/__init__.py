"""The public functions and classes. They join the layers, so that a plan is saved without knowing a format."""

from rtocl._api.demonstration import demo
from rtocl._api.doses import dvh
from rtocl._api.learning import Training, predict_risk, simulate_cohort, train
from rtocl._api.models import RiskModel, load_context, load_model, published_models
from rtocl._api.plans import Plan, adapt, load_patient, load_plan, plan
from rtocl._api.sweeps import Sweep, sweep
from rtocl.adaptation.requests import BenefitLimit, RiskLimit, RiskTerm
from rtocl.patient.patient import Patient

__all__ = [
    "BenefitLimit",
    "Patient",
    "Plan",
    "RiskLimit",
    "RiskModel",
    "RiskTerm",
    "Sweep",
    "Training",
    "adapt",
    "demo",
    "dvh",
    "load_context",
    "load_model",
    "load_patient",
    "load_plan",
    "plan",
    "predict_risk",
    "published_models",
    "simulate_cohort",
    "sweep",
    "train",
]
