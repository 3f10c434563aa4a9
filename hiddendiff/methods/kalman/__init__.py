"""Methods on Kalman's filter."""
