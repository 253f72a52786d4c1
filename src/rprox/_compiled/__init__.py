"""The compiled core: choosing its instruction set, and its stubs."""
