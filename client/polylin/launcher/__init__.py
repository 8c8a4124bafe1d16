"""The process behind a local cluster. It imports the libraries once, and forks each service.

That is safe because it only imports gRPC, and never starts it. It prints the ports as JSON, and
ends the services when it gets SIGTERM or its own parent is gone.
"""
