"""Plumbing that knows nothing of insurance: arrays, errors, Gauss rules, threads and memory."""
