"""SMT-LIB scripts in the logic QF_LRA, decided in exact rational arithmetic."""
