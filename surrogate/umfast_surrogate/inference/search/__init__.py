"""Finding the modes of a posterior: climbs from several starts, in the prior's normal scores."""
