"""Recursions over time that the methods share: exact, particle and Kalman filters."""

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.base import Filter, Smoother
from hiddendiff.filtering.nodes import Accuracy
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.model import Model


def filter_for(model: Model, series: Dataset, cores: int = 1) -> Filter:
    """The exact filter that suits this model's state. Every state so far is one number."""
    return Quadrature(model, series, cores)
