"""The kurtosis model, ln S = ln S0 − b·D(g) + b²·V(g)/6, where V = MD²·W is a quartic in g."""
