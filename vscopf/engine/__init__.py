"""The power flow, the outages and the margins of a study. The core reaches them through `dispatch`."""
