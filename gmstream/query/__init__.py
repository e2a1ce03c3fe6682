"""Questions and their answers, over anything that supplies sketches."""
