"""The `kgdet` command and its study file."""
