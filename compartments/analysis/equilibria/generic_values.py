from compartments.analysis.equilibria.missing_values import disease_free_state as rest_of  # noqa  # TRANSITION
