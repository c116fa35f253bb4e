"""Networks, studies and results, in and out."""
