"""From a user's own files to a model: readers, the two fits, and the change of units."""
