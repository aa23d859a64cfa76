"""Training with torch: lobes, scores, batches, warm start, recipes and the one loop."""
