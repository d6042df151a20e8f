"""The gradient table: its units, frames and shells, and whether it can determine a tensor."""
