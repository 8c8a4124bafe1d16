#!/usr/bin/env bash
# Usage: job.sh PID_FILE SCRIPT
# This runs the script in a process group of its own, and writes the group's id to the file.
# When the script ends, whatever it left in the background is killed.

set -m
bash -e -o pipefail -c "$2" &
group=$!
set +m
# From here on, bash would only add its own notices about the job to the script's errors.
exec 2>/dev/null

echo "$group" >"$1.new"
mv "$1.new" "$1"
wait "$group"
status=$?
kill -KILL -- "-$group"
exit "$status"
