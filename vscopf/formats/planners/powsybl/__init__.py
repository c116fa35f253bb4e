"""CGMES, XIIDM, UCTE, IEEE CDF and DGS. pypowsybl imports them (`read`), and `adapter` translates its one model."""
