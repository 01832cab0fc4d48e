"""From runs to a surrogate: candidates, their errors on runs left out, and the choice among them."""
