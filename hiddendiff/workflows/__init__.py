"""The jobs that users ask for, from fitting to the files that they keep."""
