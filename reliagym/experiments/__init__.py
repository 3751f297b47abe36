"""Studies made of many scores: sweeps, and the paper's examples."""
