#!/usr/bin/env bash
# Compares xorcache with memcached on loopback, and prints a Markdown table.
set -euo pipefail

here=$(dirname "$(realpath "$0")")
: "${ROUNDS:=3}" "${DURATION:=1500ms}" "${SYSTEMS:=memcached serve local}" "${PORT:=21211}"
: "${SERVER_CPUS:=0}" "${LOAD_CPUS:=1}" "${RESULTS:=$here/../target/compare.jsonl}"

usage() {
    cat <<END
usage: [SETTING=VALUE ...] $0

  ROUNDS       times that each system is started and measured ($ROUNDS)
  DURATION     length of one measurement ($DURATION)
  SYSTEMS      what to compare; ratios are to the first ($SYSTEMS)
  PORT         first of 400 free ports on loopback ($PORT)
  SERVER_CPUS  where the servers run, all six nodes of \`local\` together ($SERVER_CPUS)
  LOAD_CPUS    where the load generator runs ($LOAD_CPUS)
  RESULTS      file for every run's JSON (target/compare.jsonl)
  XORCACHE     the binary to use (by default, a fresh release build)
END
}

fail() {
    echo "compare.sh: $*" >&2
    exit 1
}

need() {
    command -v "$1" >/dev/null || fail "$1 is missing; install the package $2"
}

listening() {
    [[ -n $(ss -Hltn "sport = :$PORT") ]]
}

# Sets `pid` and `servers`. Only one system runs at a time, so none pays for another's heartbeats.
start() {
    local command ready=(listening)
    servers=127.0.0.1:$PORT
    case $1 in
    memcached) command=(memcached -t 1 -m 1024 -u "$(id -un)") ;;
    serve) command=("$XORCACHE" serve -t 1 -m 1024) ;;
    local)
        command=("$XORCACHE" local --nodes 6 -t 1 -m 256)
        ready=(grep -q '^ready' "$log")
        servers=$(seq -s , -f 127.0.0.1:%.0f "$PORT" $((PORT + 5)))
        ;;
    *) fail "SYSTEMS takes memcached, serve and local, not $1" ;;
    esac
    # A dead node's io_uring holds its listener for a moment.
    for _ in {1..20}; do ! listening || sleep 0.1; done
    ! listening || fail "port $PORT is in use; set PORT"
    : >"$log"
    taskset -c "$SERVER_CPUS" "${command[@]}" -l 127.0.0.1 -p "$PORT" >>"$log" 2>&1 &
    pid=$!
    local deadline=$((SECONDS + 20))
    until "${ready[@]}"; do
        kill -0 "$pid" 2>/dev/null && ((SECONDS < deadline)) || fail "$1 did not start: $(<"$log")"
        sleep 0.05
    done
}

stop() {
    [[ -z $pid ]] || { kill "$pid" && wait "$pid"; } 2>/dev/null || true
    pid=
}

# measure SYSTEM WORKLOAD [FLAG ...]
measure() {
    taskset -c "$LOAD_CPUS" "$XORCACHE" bench --json --server "$servers" --connections 64 \
        --keys 200000 --warmup 200ms --duration "$DURATION" "${@:3}" |
        jq -c --arg system "$1" --arg workload "$2" '{$system, $workload} + .' >>"$RESULTS" ||
        fail "$2 failed on $1, which said: $(tail "$log")"
}

case ${1-} in
"") ;;
-h | --help) usage && exit 0 ;;
*) usage >&2 && exit 2 ;;
esac
need memcached memcached
need jq jq
need ss iproute2
need taskset util-linux
if [[ -z ${XORCACHE-} ]]; then
    XORCACHE=$(cd "$here" && cargo build --release --message-format=json-render-diagnostics |
        jq -r 'select(.target.name == "xorcache") | .executable // empty')
fi

pid= log=$(mktemp)
trap 'stop; rm -f "$log"' EXIT
mkdir -p "$(dirname "$RESULTS")"
: >"$RESULTS"

# The systems take turns, so that a slow spell of the machine falls on all of them.
for round in $(seq "$ROUNDS"); do
    for system in $SYSTEMS; do
        echo "round $round of $ROUNDS: $system" >&2
        start "$system"
        measure "$system" "get 100 B" --read-share 1 --value-size 100 --depth 1
        measure "$system" "get 100 B" --read-share 1 --value-size 100 --depth 16 --no-preload
        measure "$system" "set 1 KiB" --read-share 0 --value-size 1024 --depth 1
        measure "$system" "set 1 KiB" --read-share 0 --value-size 1024 --depth 16 --no-preload
        stop
    done
done
jq -rs --arg cpus "$SERVER_CPUS" -f "$here/table.jq" "$RESULTS"
