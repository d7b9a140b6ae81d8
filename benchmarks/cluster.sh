#!/usr/bin/env bash
# Run demos/job.slurm on a Slurm cluster of two network namespaces, through a time limit and a
# requeue, and compare its crush on 4 ranks with that of one process.
#
# Run it as root, with the environment on PATH. It needs two cores, and Debian's iproute2, munge,
# slurmctld, slurmd and slurm-client. The namespaces are joined only to each other.
set -euo pipefail
job=$(realpath "$(dirname "$0")/../demos/job.slurm")
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
nodes=("vme$$a" "vme$$b")
export SLURM_CONF=$work/slurm.conf VME_ENV=$(dirname "$(dirname "$(command -v vme)")")
# The ranks of the two nodes could find each other's memory, so they are told to use the network.
export UCX_TLS=tcp,self FI_PROVIDER=tcp

finish() {
    for node in "${nodes[@]}"; do
        ip netns pids "$node" | xargs --no-run-if-empty kill -KILL || true
        ip netns delete "$node"
    done
    echo "The logs are in $work."
}
trap finish EXIT

# Run a command on node 0 or 1, which has its own name and core.
on() {
    ip netns exec "${nodes[$1]}" taskset -c "$1" unshare --uts sh -c \
        'hostname "$0" && mount --bind hosts /etc/hosts && exec "$@"' "${nodes[$1]}" "${@:2}"
}

printf '127.0.0.1 localhost\n10.77.0.1 %s\n10.77.0.2 %s\n' "${nodes[@]}" > hosts
for node in "${nodes[@]}"; do ip netns add "$node"; done
ip link add eth0 netns "${nodes[0]}" type veth peer eth0 netns "${nodes[1]}"
for n in 0 1; do
    ip -n "${nodes[n]}" address add "10.77.0.$((n + 1))/24" dev eth0
    ip -n "${nodes[n]}" link set eth0 up
    ip -n "${nodes[n]}" link set lo up
done
cat > slurm.conf <<END
ClusterName=vme
SlurmctldHost=${nodes[0]}
AuthInfo=socket=$work/munge.socket,cred_expire=10
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool-%n
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd-%n.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd-%n.log
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=5
NodeName=${nodes[0]},${nodes[1]} CPUs=2
PartitionName=all Nodes=ALL Default=YES
END
# No control groups are used, but slurmd looks for them unless it is told their version.
echo CgroupPlugin=cgroup/v1 > cgroup.conf
mkdir state "${nodes[@]/#/spool-}"
mungekey --create --keyfile munge.key
on 0 munged --force --socket "$work/munge.socket" --key-file "$work/munge.key" \
    --pid-file "$work/munge.pid" --log-file "$work/munge.log" --seed-file "$work/munge.seed"
on 0 slurmctld
on 0 slurmd
on 1 slurmd

vme new honeycomb-crush . > /dev/null
crush=(crush honeycomb-crush.toml --set 'domain.tiles=[4, 1]' --set crush.strain=0.1
    --set "crush.speed=${SPEED:-0.07}" --set output.frames=4)
vme "${crush[@]}" --out alone &> alone.log
on 0 sbatch --ntasks-per-node=2 --time=2 --signal=B:USR1@80 --output=job.log \
    "$job" "${crush[@]}" --out cluster
for _ in $(seq 120); do
    [[ $(on 0 squeue --noheader) ]] || break
    # After one requeue, the job gets time to finish.
    [[ $(on 0 squeue --noheader --Format=RestartCnt) -eq 0 ]] || on 0 scontrol update job 1 TimeLimit=10 || true
    sleep 5
done
cat job.log
on 0 scontrol show job | grep -E 'JobState|Restarts' | tee state.log
grep -q COMPLETED state.log || { echo "The job did not complete." >&2; exit 1; }
grep -q 'Restarts=[1-9]' state.log || { echo "The job beat its limit: lower SPEED." >&2; exit 1; }
echo "Bytes sent between the nodes: $(on 0 cat /sys/class/net/eth0/statistics/tx_bytes)"
python - <<'END'
import vme_fenicsx as vme

alone, cluster = (vme.Result(name) for name in ("alone", "cluster"))
ours, theirs = (result.summary["crush"]["absorbed_energy"] for result in (cluster, alone))
print(f"On {cluster.summary['ranks']} ranks, the absorbed energy differs by {ours / theirs - 1:.1e}.")
assert cluster.summary["ranks"] == 4 and abs(ours / theirs - 1) < 1e-3
END
