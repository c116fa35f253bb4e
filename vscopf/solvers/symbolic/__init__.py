"""The problem in CasADi's symbols, which IPOPT and the lower bound share."""
