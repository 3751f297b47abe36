"""Users' own agents, as policies that can be scored."""
