"""A formula gives the same numbers on PyTensor's variables as on NumPy's."""

import pytensor.tensor as pt
import pytest

import hiddendiff as hd


@pytest.mark.parametrize("name", hd.list_models())
def test_each_model_s_constants_are_the_same_in_pytensor(name):
    model = hd.load_model(name)
    variables = {key: pt.constant(value, dtype="float64") for key, value in model.values.items()}
    numeric = model.constants(model.fixed | model.values)
    symbolic = model.constants(model.fixed | variables)
    for expected, found in zip(numeric, symbolic, strict=True):
        for key, value in vars(expected).items():
            evaluated = pt.as_tensor(getattr(found, key)).eval(mode="FAST_COMPILE")
            assert evaluated == pytest.approx(value), key
