"""Finding the modes, by climbs from dispersed starts."""
