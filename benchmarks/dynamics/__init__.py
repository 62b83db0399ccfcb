"""Identifying and forecasting dynamical systems, beside the published results."""
