#!/usr/bin/env bash
# Run a command beside a real Slurm of one node: under_slurm.sh FOLDER COMMAND...
# It gets a network with nothing but loopback, and all its processes end with it. Needs root.
set -euo pipefail
if [ $$ != 1 ]; then
  exec unshare --net --uts --pid --fork --mount-proc --kill-child bash "$0" "$@"
fi
folder=$1
shift
ip link set lo up
# With no address but 127.0.0.1, the resolver tells Slurm that there is no network.
ip address add 127.0.0.2/8 dev lo
hostname localhost

mkdir "$folder/state" "$folder/spool"
head -c 128 /dev/urandom >"$folder/munge.key"
chmod 600 "$folder/munge.key"
munged --force --key-file "$folder/munge.key" --socket "$folder/munge.socket" \
  --pid-file "$folder/munge.pid" --log-file "$folder/munge.log" --seed-file "$folder/munge.seed"

export SLURM_CONF=$folder/slurm.conf
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$folder/munge.socket
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
JobCompType=jobcomp/filetxt
JobCompLoc=$folder/jobs.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=20000
PartitionName=sea Nodes=localhost Default=YES State=UP
END
slurmctld
slurmd

await() {
  local deadline=$((SECONDS + 60))
  while ((SECONDS < deadline)); do
    [ "$("${@:2}" 2>/dev/null)" = "$1" ] && return
    sleep 0.2
  done
  echo "gave up waiting for ${*:2} to print '$1'" >&2
  tail "$folder"/slurm*.log >&2
  return 1
}
await idle sinfo --noheader --format=%t
"$@"
await "" squeue --noheader
