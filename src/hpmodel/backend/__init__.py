"""Arrays, oracles and the homotopy loop. Nothing here knows about expressions."""
