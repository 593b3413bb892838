"""Gymnasium's classic-control environments, as compiled models written from their equations."""
