"""Whether the samples agree with their table, and with any tissue. Every fit makes these checks."""
