"""What the adapter does besides predicting: it trains, profiles, calibrates and is saved."""
