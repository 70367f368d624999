"""Reading SBML: its mathematics, its equations and its events."""
