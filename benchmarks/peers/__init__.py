"""What PolyLin is compared with. Each runs in processes of its own."""
