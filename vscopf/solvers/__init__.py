"""What searches a problem or bounds it: the hybrid with IPOPT, and the cone relaxation."""
