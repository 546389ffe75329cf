"""State posteriors, ranks and information measures of models, and the report on any directories."""
