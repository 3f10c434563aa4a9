"""The model, handed over to other libraries."""
