"""Arguments: their conversion, their checks and the wording of errors."""
