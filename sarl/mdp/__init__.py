"""Models: how they are built, checked, labelled, counted and sampled."""
