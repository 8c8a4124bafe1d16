"""What master, worker and client share: schemes, array transport, errors, gRPC set-up."""
