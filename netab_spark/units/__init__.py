"""What is known of each unit beside its outcomes: its arm, covariates, trigger and surroundings."""
