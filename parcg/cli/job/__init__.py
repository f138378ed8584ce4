"""From a problem file to its results: settings, building, solving, validating and writing."""
