#!/usr/bin/env bash
# Measures the main figures of docs/performance.md. Needs a quiet machine, and what `cloudburst bench fabric` needs.
#
#   sudo scripts/figures.sh path/to/cloudburst FOLDER [SECTION | SCENARIO]...
#
# The sections are fast, loopback, slow and workloads; the default is all of them. FOLDER gets SECTION-SCENARIO.json
# and .txt for each scenario, progress.log, and tails.png. Files of other scenarios stay, so one can be measured again.
#
# DURATION (whole seconds for each run) and REPEATS replace the section's own values, which are in `settings` below.
# RETRIES (default 0) is the further attempts at a disturbed run. SLOWDOWN (default 5) sets the rate of the slow links.
set -euo pipefail

# Each line has a section, a scenario, its runs' length in percent of the duration, and its transports.
scenarios="
fast      fast-small       100 cloudburst,bare-udp,tcp-tuned
fast      fast-clean       100 cloudburst,bare-udp,tcp-tuned,tcp-hedged
fast      fast-loss        100 cloudburst,tcp-tuned,tcp-reroute,tcp-hedged
fast      fast-grey        100 cloudburst,tcp-tuned,tcp-reroute,tcp-hedged
fast      idle-fleet       100 cloudburst,bare-udp,tcp-tuned
loopback  echo             100 cloudburst,bare-udp,tcp
loopback  grpc-medium      100 cloudburst,bare-udp,tcp
loopback  dial-medium      100 cloudburst,bare-udp,tcp
loopback  many-small       100 cloudburst,bare-udp,tcp
loopback  many-medium      100 cloudburst,bare-udp,tcp
loopback  message          100 cloudburst,bare-udp,tcp
loopback  bulk             100 cloudburst,bare-udp,tcp
slow      clean            100 cloudburst,tcp-tuned,tcp-bbr,mptcp
slow      loss             100 cloudburst,tcp-tuned,mptcp
slow      loss-5           100 cloudburst,tcp-tuned
slow      loss-20          100 cloudburst
slow      grey             100 cloudburst,tcp-reroute,tcp-hedged
slow      blackhole         60 cloudburst,tcp-reroute,tcp-hedged
slow      idle-clean       100 cloudburst,bare-udp,tcp-reroute
slow      idle-hole        100 cloudburst,tcp-reroute
slow      congested        100 cloudburst,tcp-hedged,tcp-bbr,quic
slow      narrow-congested 100 cloudburst,tcp-hedged,tcp-bbr,quic
slow      narrow-loss      100 cloudburst,tcp-tuned,tcp-bbr
slow      busy-host        100 cloudburst,tcp-tuned,mptcp
slow      small-loss       100 cloudburst,tcp-tuned,tcp-hedged
slow      incast            40 cloudburst,tcp-tuned
slow      fan-in            40 cloudburst,tcp-tuned,mptcp
slow      bulk              40 cloudburst,mptcp
slow      share            100 cloudburst,tcp-tuned
slow      mixed             60 cloudburst,tcp-tuned
slow      grpc-mixed        60 cloudburst-pool,tcp-tuned,tcp-pool
slow      policer           60 cloudburst,tcp
slow      marking          100 cloudburst,tcp
slow      deep-queue       150 cloudburst,tcp
workloads w3-fast          100 cloudburst,tcp-tuned,tcp-hedged
workloads w3-fast-grey     100 cloudburst,tcp-reroute,tcp-hedged
workloads w4-fast          100 cloudburst,tcp-tuned
workloads w4-fast-grey     100 cloudburst,tcp-reroute,tcp-hedged
workloads w3-clean         100 cloudburst,tcp-tuned,mptcp
workloads w3-grey          100 cloudburst,tcp-reroute,mptcp
workloads w4-clean         100 cloudburst,tcp-tuned,mptcp
workloads w4-grey          100 cloudburst,tcp-reroute,mptcp
"
plotted=(fast-fast-clean fast-fast-loss fast-fast-grey slow-clean slow-grey slow-congested)

# settings prints a section's duration, repeats, and the length of its pass that counts system calls.
settings() {
  case $1 in
    fast) echo 2 3 250ms ;;
    loopback) echo 1 3 100ms ;;
    slow) echo 5 2 0 ;;
    workloads) echo 4 1 0 ;;
  esac
}

usage() {
  echo "$0: $1" >&2
  echo "usage: $0 path/to/cloudburst FOLDER [fast | loopback | slow | workloads | SCENARIO]..." >&2
  exit 2
}

(($# >= 2)) || usage "too few arguments"
cloudburst=$1 folder=$2
shift 2
command -v "$cloudburst" >/dev/null || usage "cannot find $cloudburst"
[[ ${DURATION:-1} =~ ^[1-9][0-9]*$ ]] || usage "DURATION must be a whole number of seconds"
for name; do
  awk -v name="$name" 'NF && ($1 == name || $2 == name) {found = 1} END {exit !found}' <<<"$scenarios" ||
    usage "no section or scenario is named $name"
done
mkdir -p "$folder"
trap 'exit 130' INT

status=0
while read -r -u 3 section scenario percent transports; do
  [[ -n $section && ($# == 0 || " $* " == *" $section "* || " $* " == *" $scenario "*) ]] || continue
  read -r duration repeats pass < <(settings "$section")
  command=(fabric --slowdown "${SLOWDOWN:-5}")
  [[ $section == loopback ]] && command=(loopback)
  file=$folder/$section-$scenario
  rm -f "$file.json"
  if ! "$cloudburst" bench "${command[@]}" -s "$scenario" -t "$transports" \
    -d "$((${DURATION:-$duration} * percent * 10))ms" -n "${REPEATS:-$repeats}" --retries "${RETRIES:-0}" \
    --syscall-pass "$pass" --json "$file.json" 2>>"$folder/progress.log" | tee "$file.txt"; then
    echo "$0: $scenario failed: $(tail -n 1 "$folder/progress.log")" >&2
    status=1
  fi
done 3<<<"$scenarios"

panels=()
for name in "${plotted[@]}"; do
  [[ -e $folder/$name.json ]] && panels+=("$folder/$name.json")
done
if ((${#panels[@]})); then
  "$cloudburst" bench plot "$folder/tails.png" "${panels[@]}"
fi
echo "$0: took $SECONDS s" >&2
exit $status
