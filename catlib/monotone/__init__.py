"""The scheme of the paper: monotone, implicit and first order, on a bounded grid."""
