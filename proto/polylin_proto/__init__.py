"""Code generated from the .proto files beside it; `make proto` writes it again."""
