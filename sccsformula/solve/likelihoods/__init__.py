"""The likelihoods that several designs share."""
