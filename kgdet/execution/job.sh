#!/bin/bash -p
# A call as a batch job. It runs .kgdet/command.sh, waits for what that has started, and writes
# .kgdet/exit: the status, the seconds, whether SIGTERM came, and whether work was cut short. On a
# full disk that file is empty.
#
# dash would drop exported functions, such as `module`. bash hands them on, and with -p takes none
# for itself. This file holds no text of the user's, which sbatch would search for options.

# The first job to start in a folder claims it, so a call that was submitted twice still runs once.
# A job that is requeued keeps its number. The draft is made now, since a renaming needs no room.
test -e .kgdet/command.sh && : >> .kgdet/exit.new || exit 1
(set -C; echo "$SLURM_JOB_ID" > .kgdet/started) 2> /dev/null
test "$(< .kgdet/started)" = "$SLURM_JOB_ID" || exit 0
rm -f .kgdet/exit .kgdet/idle
: > .kgdet/exit.new

# This comes before any variable is set, since the user may have exported one of the same name.
(
    trap - INT QUIT # which & ignores
    KGDET_JOB=$SLURM_JOB_ID exec /bin/bash -p .kgdet/command.sh
) < /dev/null > stdout.txt 2> stderr.txt &
program=$! timer='' late=0 stopped=0 left=0 used=()
. .kgdet/settings.sh # timeout, outputs, exit_codes, signals, daemon_seconds, idle_seconds
read -r _ _ _ _ group _ < /proc/$$/stat

# Set now to the time in ticks, which are the hundredths of a second that /proc counts in.
tick() {
    read -r now _ < /proc/uptime
    now=$((10#${now/./}))
}

# Set names and used to the name and the CPU ticks of each live process of the call, by its id.
# One may drop the mark or leave the process group, but seldom both.
look() {
    local path line fields pid
    names=()
    for path in $(
        grep -lszx "KGDET_JOB=$SLURM_JOB_ID" /proc/[0-9]*/environ
        grep -lsE "\) . [0-9]+ $group " /proc/[0-9]*/stat
    ); do
        pid=${path//[!0-9]/}
        read -r line 2> /dev/null < "/proc/$pid/stat" || continue
        read -ra fields <<< "${line##*) }"
        [[ $pid = "$$" || $pid = "$timer" || ${fields[1]} = "$timer" ]] && continue
        [[ ${fields[0]} = Z ]] && continue
        line=${line#*(}
        names[pid]=${line%)*}
        used[pid]=$((fields[11] + fields[12] + fields[13] + fields[14]))
    done
}

# Print the names of those that may yet write an output. srun's tasks may do so on other nodes.
holders() {
    local pid descriptor output
    for pid in "${!names[@]}"; do
        for descriptor in "/proc/$pid/fd/"*; do
            for output in "${outputs[@]}"; do
                if [[ $descriptor -ef $output || ${names[pid]} = srun ]]; then
                    echo "${names[pid]}"
                    continue 3
                fi
            done
        done
    done
}

# Wait while what the program has left uses 2% of a core, or holds an output. Fail if it is cut off.
outlast() {
    local since before=0 total ticks idle held misses=0
    tick
    since=$now
    while ((misses < 2)); do # one look can miss a process that forks and exits
        sleep 0.15
        look
        misses=$((${#names[@]} ? 0 : misses + 1))
        ((misses)) && continue
        ((stopped)) && status=143 && return 1
        tick
        total=0 idle=$((now - since))
        for ticks in "${used[@]}"; do ((total += ticks)); done
        if ((50 * (total - before) > (idle > 300 ? idle : 300))); then
            since=$now before=$total idle=0
        fi
        held=$(holders)
        if ((late)) && [[ $held || $before != 0 ]]; then
            status=137
            return 1
        elif [[ $held ]] && ((idle > 100 * idle_seconds)); then
            echo "$held" > .kgdet/idle
            return 1
        elif [[ ! $held ]] && ((idle > 100 * daemon_seconds)); then
            return 0
        fi
        sleep 0.5
    done
}

pass_on() { [[ $program ]] && kill -s "$1" "$program" 2> /dev/null; }

for signal in "${signals[@]}"; do
    trap "pass_on $signal" "$signal"
done
trap stopped=1 TERM # which Slurm sends to the program too
trap 'late=1; pass_on KILL' VTALRM
tick
began=$now
if [[ $timeout ]]; then
    (
        trap '' "${signals[@]}"
        trap 'kill $!' TERM
        sleep "$timeout" &
        wait $! && kill -s VTALRM $$
    ) &
    timer=$!
fi

# bash can lose the status if a signal breaks into wait, so that comes once the program is gone.
while kill -0 "$program" 2> /dev/null; do sleep 0.25; done
wait "$program"
status=$? program=''
if [[ " ${exit_codes[*]} " != *" $status "* ]] || ! outlast; then
    sleep 0.3 # for Slurm's SIGTERM, if that is what ended the program
    look
    ((${#names[@]})) && left=1 && kill -s KILL "${!names[@]}" 2> /dev/null
fi
tick
trap '' TERM "${signals[@]}" # or a late one could end dd, which would pass for a full disk
[[ $timer ]] && kill "$timer" 2> /dev/null

# Few solvers notice a write that fails. Random bytes take up room even on a disk that compresses.
dd if=/dev/urandom of=.kgdet/room bs=64K count=16 conv=fsync status=none &&
    echo "$status $(((now - began) / 100)) $stopped $left" > .kgdet/exit.new
mv .kgdet/exit.new .kgdet/exit
rm -f .kgdet/room
exit "$status"
