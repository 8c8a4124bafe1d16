#!/usr/bin/env bash
# This is the first process of the node's container. It starts the cluster, creates the file
# `ready` in the shared folder, and runs until its input closes or one of the programs ends.
set -euo pipefail

# Anywhere else, the mounts and addresses below would change the machine itself.
if [ $$ != 1 ] || [ -z "${NODE_SHARED:-}" ]; then
  echo "Only tests/kubernetes/node.py may run this script, in a container of its own." >&2
  exit 1
fi

HERE=$(dirname "$0")
# The files beside this one have these values too.
NODE_IP=10.200.0.1
KEY=/run/node/node.key
CERTIFICATE=/run/node/node.crt

prepare_mounts() {
  mount --make-rshared /

  # The cgroup namespace is private, so these show only the container's own cgroups.
  for folder in $(findmnt --list --noheadings --types cgroup,cgroup2 --output TARGET); do
    mount -o remount,bind,rw "$folder"
  done
  if [ -e /sys/fs/cgroup/cgroup.controllers ]; then
    # Under cgroup v2, a group that has processes cannot hand its controllers down.
    mkdir /sys/fs/cgroup/node
    echo $$ >/sys/fs/cgroup/node/cgroup.procs
    sed 's/[^ ]\+/+&/g' /sys/fs/cgroup/cgroup.controllers >/sys/fs/cgroup/cgroup.subtree_control
  fi

  # The settings of the container's own network are the only ones that become writable.
  mount --bind /proc/sys/net /proc/sys/net
  mount -o remount,bind,rw /proc/sys/net

  # The kubelet insists on these values, which belong to the whole machine. It is shown plain files.
  pretend vm/overcommit_memory 1
  pretend vm/panic_on_oom 0
  pretend kernel/panic 10
  pretend kernel/panic_on_oops 1
  pretend kernel/keys/root_maxkeys 1000000
  pretend kernel/keys/root_maxbytes 25000000
  touch /dev/kmsg
}

pretend() {
  local file=/run/node/${1//\//.}
  echo "$2" >"$file"
  mount --bind "$file" "/proc/sys/$1"
}

prepare_network() {
  # Kubernetes needs a default route. Both ends of this link are in the node, so it leads nowhere.
  ip link add node0 type veth peer name node1
  ip address add "$NODE_IP/24" dev node0
  ip link set node0 up
  ip link set node1 up
  ip route add default dev node0
}

prepare_credentials() {
  # One certificate serves as the authority, as every server's and as the administrator's.
  openssl req -x509 -newkey rsa:2048 -nodes -days 30 -keyout "$KEY" -out "$CERTIFICATE" \
    -subj /O=system:masters/CN=node \
    -addext "subjectAltName=IP:127.0.0.1,IP:$NODE_IP,IP:10.96.0.1,DNS:kubernetes.default.svc" \
    2>"$NODE_SHARED/logs/openssl.log"
  cp "$HERE/kubeconfig.yaml" "$KUBECONFIG"
}

# Start a program in the background, with a log of its own.
launch() {
  local name=$1
  shift
  {
    "$@" >"$NODE_SHARED/logs/$name.log" 2>&1 || true
    echo "$name has ended, so the node stops."
    kill -TERM $$
  } &
}

await() {
  until "$@" >/dev/null 2>&1; do sleep 0.5; done
}

start_control_plane() {
  launch etcd etcd --data-dir /run/node/etcd \
    --listen-client-urls http://127.0.0.1:2379 --advertise-client-urls http://127.0.0.1:2379 \
    --listen-peer-urls http://127.0.0.1:2380 --initial-advertise-peer-urls http://127.0.0.1:2380 \
    --initial-cluster default=http://127.0.0.1:2380
  launch kube-apiserver kube-apiserver --etcd-servers http://127.0.0.1:2379 \
    --advertise-address "$NODE_IP" --service-cluster-ip-range 10.96.0.0/16 \
    --authorization-mode RBAC --client-ca-file "$CERTIFICATE" \
    --tls-cert-file "$CERTIFICATE" --tls-private-key-file "$KEY" \
    --kubelet-client-certificate "$CERTIFICATE" --kubelet-client-key "$KEY" \
    --kubelet-preferred-address-types InternalIP \
    --service-account-issuer https://kubernetes.default.svc \
    --service-account-key-file "$CERTIFICATE" --service-account-signing-key-file "$KEY"
  await kubectl get --raw /readyz

  # With an election, these two would end if a busy machine made them miss a renewal.
  local common=(--kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0)
  launch kube-scheduler kube-scheduler "${common[@]}"
  launch kube-controller-manager kube-controller-manager "${common[@]}" \
    --root-ca-file "$CERTIFICATE" --service-account-private-key-file "$KEY" \
    --flex-volume-plugin-dir /run/node/volume-plugins
}

start_kubelet() {
  # What the machine has beyond the size that was asked for is reserved, and so not offered to pods.
  local total_kib spare_mib spare_cores
  read -r _ total_kib _ </proc/meminfo
  spare_mib=$((total_kib / 1024 - NODE_MEMORY_MIB))
  spare_cores=$(($(getconf _NPROCESSORS_ONLN) - NODE_CORES))
  launch kubelet kubelet --config "$HERE/kubelet.yaml" --kubeconfig "$KUBECONFIG" \
    --node-ip "$NODE_IP" \
    --system-reserved "cpu=$((spare_cores > 0 ? spare_cores : 0)),memory=$((spare_mib > 0 ? spare_mib : 0))Mi"
}

node_takes_pods() {
  local state
  state=$(kubectl get node node --output \
    'jsonpath={.status.conditions[?(@.type=="Ready")].status}{.spec.taints}')
  [ "$state" = True ]
}

trap 'exit 1' TERM
# The other end of the input is held by whoever started the node.
exec {input}<&0
{
  cat <&"$input"
  kill -TERM $$
} &

mkdir -p /run/node /etc/cni/net.d
prepare_mounts
prepare_network
prepare_credentials

cp "$HERE/pods.conflist" /etc/cni/net.d/
launch containerd containerd --config "$HERE/containerd.toml"
start_control_plane
start_kubelet
launch coredns coredns -conf "$HERE/Corefile"
launch volumes bash "$HERE/volumes.sh"
await kubectl get node node
launch kube-proxy kube-proxy --config "$HERE/kube-proxy.yaml"

await node_takes_pods
await kubectl get serviceaccount default
await iptables --table nat --list-rules KUBE-SERVICES
touch "$NODE_SHARED/ready"
wait
