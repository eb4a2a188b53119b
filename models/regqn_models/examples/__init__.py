"""Short applications. Run one as `python -m regqn_models.examples.NAME`; `--help` lists options."""
