"""Monte-Carlo studies with the product's own schedules, mesh, simulator and estimators."""
