"""Any program that reads an input deck and writes files, as a model. docs/simulators.md describes the TOML file."""
