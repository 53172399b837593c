"""Simulation: the third opinion, which shares no discretisation with either solver."""
