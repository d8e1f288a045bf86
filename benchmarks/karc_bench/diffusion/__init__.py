"""`karc bench diffusion`: image quality at a given number of full steps."""
