"""Upper bounds on the optimum, for problems of any size."""
