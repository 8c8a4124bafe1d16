"""The program that a local cluster runs in, so that no client imports a service."""
