"""Training, saving and loading stable-baselines3 agents."""
