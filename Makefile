.PHONY: test lint soak packages

# Install what is missing, then run every test.
test: packages
	cargo test --locked --no-fail-fast

lint:
	cargo fmt --check
	cargo clippy --all-targets --locked -- -D warnings

# Far more simulator seeds than `make test` has time for.
soak:
	XORCACHE_SEEDS=10000 cargo test --release --lib sim::

packages:
	@.ci/install-packages
