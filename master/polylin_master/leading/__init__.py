"""Which master leads, where several share one state directory."""
