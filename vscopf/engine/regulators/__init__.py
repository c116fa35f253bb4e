"""Who holds which voltage, within which limits, and with what share of the work."""
