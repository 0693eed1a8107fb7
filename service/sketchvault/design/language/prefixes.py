"""How remarks on a formula's roles begin, so that a fit with other roles can leave them out."""

OUTCOME_NOTE = "The outcome "
SELF_INSTRUMENTING = "Endogenous, but treated as exogenous: "
