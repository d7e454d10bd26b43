"""The marginal treatment effect of a binary treatment, after Heckman and Vytlacil."""
