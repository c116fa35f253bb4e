"""The independent check: pandapower solves each answer again, from its own model of the network."""
