"""Many fits at once: a comparison of methods, a simulation study and a backtest."""
