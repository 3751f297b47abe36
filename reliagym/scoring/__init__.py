"""How good a policy is: exactly, or by simulation against a bound."""
