# Turns the runs of compare.sh into a Markdown table: medians, and ratios to the first system.

def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;
def fixed2: . * 100 | round | "\(. / 100 | floor).\(. % 100 + 100 | tostring | .[1:])";
def percent: "\(. * 100 | round)%";
def thousands: . / 1000 | round;
def row: "| " + (map(tostring) | join(" | ")) + " |";

# Like group_by, but in order of first appearance.
def groups(key): to_entries | group_by(.value | key) | sort_by(.[0].key) | map(map(.value));

def summary: {
  workload: .[0].workload,
  depth: .[0].config.depth,
  system: (.[0].system | if . == "memcached" then . else "xorcache \(.)" end),
  rate: map(.requests_per_sec) | median,
  slowest: map(.requests_per_sec) | min,
  fastest: map(.requests_per_sec) | max,
  cpu: map(.server_cpu_us_per_request) | median,
  p50: map(.latency_us.p50) | median,
  p99: map(.latency_us.p99) | median,
  server: map(.server_busy_cores) | median,
  load: map(.load_busy_cores) | median,
};

(["workload", "depth", "system", "k requests/s (range)", "ratio", "CPU µs/request", "ratio",
  "p50 µs", "p99 µs", "server busy", "load busy"] | row, (map("---") | row)),
(groups([.workload, .config.depth])[] | groups(.system) | map(summary) | .[0] as $base | .[] | [
  .workload, .depth, .system,
  "\(.rate | thousands) (\(.slowest | thousands)–\(.fastest | thousands))",
  (.rate / $base.rate | fixed2), (.cpu | fixed2), (.cpu / $base.cpu | fixed2),
  (.p50 | round), (.p99 | round), (.server | percent), (.load | percent)
] | row),
"",
"Medians; rounds: \(groups([.system, .workload, .config.depth])[0] | length). "
  + "\(.[0].config | "\(.connections) connections, \(.keys) keys"). "
  + "Versions: \(map(.server_version) | unique | join(", ")).",
(.[0].hardware | "\(.cpus) x \(.cpu), \(.memory_mib) MiB, Linux \(.linux); "
  + "servers on CPU \($cpus), load on CPU \(.allowed_cpus)."),
(groups(.system)[] | (map(.misses) | add) as $misses | select($misses > 0)
  | "Warning: \($misses) gets missed on \(.[0].system), and a miss costs less than a hit.")
