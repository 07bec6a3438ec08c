#!/bin/sh
records="$PWD/.kgdet"
test -e "$records/command.sh" || exit 1
(set -C; echo "$SLURM_JOB_ID" > "$records/started") 2> /dev/null
test "$(cat "$records/started")" = "$SLURM_JOB_ID" || exit 0
rm -f "$records/exit"
stopped=0 left=0 began=$(date +%s)
trap stopped=1 TERM
KGDET_JOB=$SLURM_JOB_ID /bin/sh "$records/command.sh" < /dev/null > stdout.txt 2> stderr.txt
status=$?
seconds=$(($(date +%s) - began))
for look in 1 2 3 4; do
    sleep 0.3
    grep -qszx "KGDET_JOB=$SLURM_JOB_ID" /proc/[0-9]*/environ && left=1 || { left=0; break; }
done
echo "$status $seconds $stopped $left" > "$records/exit"
exit $status
