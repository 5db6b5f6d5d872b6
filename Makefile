.PHONY: check test test-build test-rdma test-snapshots test-monitoring test-install test-site deb
.PHONY: lint lint-python lint-shell soak saturate packages

# rdma-sys cannot make its bindings with libclang 16 or later.
export LIBCLANG_PATH ?= /usr/lib/llvm-14/lib

CLIENTS := tests/cluster/libraries
VENV := target/venv
SCRIPTS := hw/tune hw/bench-hosts tests/install/* $(addprefix systemd/debian/,build postinst prerm postrm)

# One build serves the tests here and those in the RDMA guest.
CARGO_TEST := cargo test --locked --features rdma

# For everyday use: the linters, the unit tests, fewer seeds, and the core tests of real processes.
check: packages
	cargo fmt --check
	cargo clippy --all-targets --locked -- -D warnings
	XORCACHE_SEEDS=40 cargo test --locked --lib -- --skip ::fails_
	cargo test --locked --test cluster -- protocol:: differential:: failover:: appliance::manual::

# Install what is missing, then run every test that has no target of its own below.
# The process tests spend much of their time waiting, and the simulator takes what they leave.
test: test-build
	chrt --idle 0 $(CARGO_TEST) --lib sim:: >target/simulator.log 2>&1 & \
	$(CARGO_TEST) --no-fail-fast -- --skip sim::; status=$$?; \
	wait $$! || status=1; cat target/simulator.log; exit $$status
	hw/test-rdma

test-build: packages $(VENV)/installed
	$(CARGO_TEST) --no-run

# Only the tests that need an RDMA device, in a guest that has one.
test-rdma: packages
	hw/test-rdma

# What `make test` has no time for. XORCACHE_TEST_ROUNDS sets the rounds of random kills.
test-snapshots: test-build
	$(CARGO_TEST) --test cluster -- --ignored native:: snapshots::

# The status page in a browser, and the metrics, rules and dashboard under promtool.
test-monitoring: packages
	@.ci/install-packages chromium fonts-dejavu-core prometheus
	$(CARGO_TEST) --test cluster appliance:: -- --ignored

# These three build with PROFILE, which is release unless you say.
deb:
	@.ci/install-packages --build gettext-base jq
	systemd/debian/build

test-install: deb
	tests/install/routes "$$(systemd/debian/build)"

test-site: deb
	@.ci/install-packages iproute2 mmdebstrap openssh-client procps systemd-container
	tests/install/site "$$(systemd/debian/build)"

lint: lint-python lint-shell
	cargo fmt --check
	cargo clippy --all-targets --locked -- -D warnings
	cargo clippy --all-targets --locked --features rdma -- -D warnings
	cargo clippy --locked --no-default-features --features client -- -D warnings

lint-python: $(VENV)/installed
	$(VENV)/bin/ruff format --check --no-cache --line-length 100 $(CLIENTS)
	$(VENV)/bin/ruff check --no-cache --line-length 100 $(CLIENTS)
	$(VENV)/bin/mypy --strict --ignore-missing-imports --cache-dir $(VENV)/mypy $(CLIENTS)

lint-shell: packages
	shellcheck $(SCRIPTS)

# Debian's Python, since it has pylibmc.
$(VENV)/installed: $(CLIENTS)/requirements.txt | packages
	/usr/bin/python3 -m venv --clear --system-site-packages $(VENV)
	$(VENV)/bin/pip install --quiet --requirement $<
	touch $@

# Far more simulator seeds than `make test` has time for.
soak:
	XORCACHE_SEEDS=10000 XORCACHE_NODES=100 cargo test --release --lib sim::

.PHONY: fuzz
# Ten minutes for each of the four client protocols and the peer protocol.
fuzz: packages
	fuzz/run 600

# A minute of busy cores per coordinator, where `make test` has a few seconds.
saturate: packages
	XORCACHE_TEST_BUSY_SECS=60 $(CARGO_TEST) --test cluster saturated_cores -- --nocapture

.PHONY: etcd-load
# What 25 and 100 nodes cost a real etcd.
etcd-load: packages
	cargo test --locked --lib etcd::load -- --ignored --nocapture

packages:
	@.ci/install-packages
