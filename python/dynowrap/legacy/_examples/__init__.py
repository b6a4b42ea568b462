"""The worked examples of each publication, as `checks()`, which `dynowrap verify` and the tests run."""
