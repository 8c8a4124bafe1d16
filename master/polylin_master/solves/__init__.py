"""One call of Solve or PredictIterations."""
