"""Voltage-stability-constrained optimal power flow."""
