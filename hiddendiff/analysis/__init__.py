"""What can be learnt from any method's result: states, forecasts and model checks."""
