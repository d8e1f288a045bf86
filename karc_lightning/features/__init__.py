"""From frames to regression rows: scaling, delays, products and spatial layouts."""
