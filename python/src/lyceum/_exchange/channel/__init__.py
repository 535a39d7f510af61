"""Reliable, ordered delivery between one caller and one run of an agent."""
