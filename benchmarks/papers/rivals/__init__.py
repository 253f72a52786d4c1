"""The methods that the papers compare against, in plain NumPy."""
