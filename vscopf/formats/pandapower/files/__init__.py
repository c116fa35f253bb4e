"""The JSON and Excel files that pandapower writes."""
