.PHONY: test lint soak saturate packages

# Install what is missing, then run every test.
test: packages
	cargo test --locked --no-fail-fast

lint:
	cargo fmt --check
	cargo clippy --all-targets --locked -- -D warnings

# Far more simulator seeds than `make test` has time for.
soak:
	XORCACHE_SEEDS=10000 cargo test --release --lib sim::

# A minute of busy cores per coordinator, where `make test` has a few seconds.
saturate: packages
	XORCACHE_TEST_BUSY_SECS=60 cargo test --locked --test cluster saturated_cores -- --nocapture

packages:
	@.ci/install-packages
