"""Particle filtering and smoothing for nonlinear, non-Gaussian state-space models."""
