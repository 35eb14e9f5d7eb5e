"""Linear rows that literals switch on: bound propagation and a simplex method, compiled."""
