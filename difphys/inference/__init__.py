"""How certain a fitted answer is."""
